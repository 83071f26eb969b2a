import shutil
import zipfile
from itertools import combinations

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.data.colors import jmol_colors
from crystals import EXAMPLES, FORMATION, awkward, read_one, salt
from pymatgen.analysis.phase_diagram import PDEntry, PhaseDiagram
from pymatgen.analysis.reaction_calculator import BalancedReaction
from pymatgen.core import Composition

from ase_cgcnn import explain, screen, search
from ase_cgcnn.models.checkpoint import Checkpoint

playwright = pytest.importorskip("playwright.sync_api", reason="drives the browser")
CHROMIUM = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs Chromium on the PATH")
HOSTILE = "<img src=x onerror=alert(1)><!--<script>"
# The colour of every pixel that was drawn.
PIXELS = """canvas => {
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const { data } = copy.getImageData(0, 0, canvas.width, canvas.height);
    const pixels = [];
    for (let i = 0; i < data.length; i += 4) if (data[i + 3] === 255) pixels.push(...data.slice(i, i + 3));
    return pixels.join();
}"""  # noqa: E501


@pytest.fixture(scope="module")
def browser():
    with playwright.sync_playwright() as driver:
        arguments = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]
        chromium = driver.chromium.launch(executable_path=CHROMIUM, args=arguments)
        yield chromium
        chromium.close()


@pytest.fixture
def opened(browser):
    """Open a report. By the end it must have asked for nothing and logged no error."""
    page = browser.new_page(viewport={"width": 1400, "height": 900}, offline=True)
    page.set_default_timeout(300_000)  # ms; a busy machine is no failure
    events = []
    addresses = set()
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda happened: events.append(str(happened)))
    page.on("request", lambda request: events.append(request.url.partition("#")[0]))

    def open_report(path):
        addresses.add(path.as_uri())
        page.goto(path.as_uri())
        return page

    yield open_report
    page.close()
    assert set(events) == addresses


def column(page, name):
    """The cells of the rows in view."""
    place = page.eval_on_selector(f"th[data-column='{name}']", "th => th.cellIndex + 1")
    return page.eval_on_selector_all(
        f"tr.row td:nth-child({place})", "cells => cells.map(c => c.firstChild?.textContent ?? '')"
    )


def pixels(page, selector):
    channels = page.eval_on_selector(selector, PIXELS).split(",")
    return np.array(list(filter(None, channels)), dtype=int).reshape(-1, 3)


def site_table(page):
    return page.eval_on_selector_all(
        "#sites tbody tr", "lines => lines.map(line => [...line.cells].map(c => c.textContent))"
    )


def named(atoms, id, **labels):
    atoms.info = {"id": id, **labels}
    return atoms


def test_it_sorts_filters_plots_and_shows_a_crystal(opened, tmp_path):
    salt().write(tmp_path / f"{HOSTILE}.vasp")
    inputs = [EXAMPLES, tmp_path / f"{HOSTILE}.vasp", tmp_path / "</script>.cif"]
    screen(inputs, tmp_path / "a.html")
    rows = {row["id"]: row for row in screen(inputs).rows if not row["error"]}
    page = opened(tmp_path / "a.html")
    assert column(page, "id") == list(rows)
    assert "model all" in page.inner_text("#provenance")
    assert "</script>.cif" in page.text_content("#failures")
    assert "disordered" in page.inner_text("#rows")
    assert f"{rows['MgO']['efermi_low']:.3f} to" in page.inner_text("#rows")

    for descending in (False, True):
        page.click("th[data-column=efermi] button")
        shown = [rows[id]["efermi"] for id in column(page, "id")]
        assert shown == pytest.approx(sorted(shown, reverse=descending), abs=1e-4)
    page.fill("#search", "Mg O")
    assert set(column(page, "id")) == {"MgO", "spinel"}
    page.fill("#search", "O3TiSr")
    assert column(page, "id") == ["SrTiO3"]
    page.fill("#search", "nothing like it")
    assert (column(page, "id"), len(pixels(page, "#crystal"))) == ([], 0)
    page.fill("#search", "")
    page.check("#clean")
    assert "CuAu-alloy" not in column(page, "id")

    page.click("tr.row:has-text('SrTiO3') a")
    page.wait_for_url("**#row-*")
    assert page.inner_text("#title") == "SrTiO3 · SrTiO3"
    assert len(pixels(page, "#crystal")) > 2000
    before = page.eval_on_selector("#scatter", "c => c.toDataURL()")
    page.select_option("#x", "bulk_modulus")
    assert page.eval_on_selector("#scatter", "c => c.toDataURL()") != before
    page.reload()  # with the row's link in the address
    assert page.inner_text("#title") == "SrTiO3 · SrTiO3"


def test_a_click_counts_while_the_list_is_still_scrolling(opened, tmp_path):
    screen(EXAMPLES, tmp_path / "a.html", model="formation")
    page = opened(tmp_path / "a.html")
    page.set_viewport_size({"width": 1400, "height": 600})
    page.hover("tr.row:has-text('MgO') a")
    page.mouse.down()
    page.dispatch_event("#scroller", "scroll")
    page.mouse.up()
    assert page.inner_text("#title") == "MgO · MgO"
    assert page.locator("tr.chosen").count() == 1
    assert "MgO" in page.inner_text("tr.chosen")


def test_a_users_columns_stay_text_and_empty_cells_sort_last(opened, tmp_path):
    crystals = [
        named(salt(), "a", batch=12),
        named(salt(), "b", **{"note": HOSTILE, "<b>cost</b>": 2.5}),
        named(salt(), "c", batch=3),
    ]
    screen(crystals, tmp_path / "a.html", model="bandgap")
    page = opened(tmp_path / "a.html")
    assert column(page, "note") == ["", HOSTILE, ""]
    assert column(page, "<b>cost</b>") == ["", "2.500", ""]
    assert page.locator("img, b").count() == 0
    for order in (["3", "12", ""], ["12", "3", ""]):
        page.click("th[data-column=batch] button")
        assert column(page, "batch") == order
    assert not page.is_visible("#stability")
    assert not page.is_visible("#expected")


def test_sites_are_listed_and_coloured_as_explain_has_them(opened, tmp_path):
    misfit = ase.io.read(EXAMPLES / "SrTiO3.cif")
    misfit.symbols[0] = "Be"  # far too small for its cage
    crystals = [EXAMPLES / "spinel.cif", EXAMPLES / "CuAu-alloy.cif", named(misfit, "misfit")]
    screen(crystals, tmp_path / "a.html", model="formation")
    page = opened(tmp_path / "a.html")
    page.check("#by-energy")
    assert "training crystals" in page.inner_text("#caption")
    red = []
    for i, crystal in enumerate(crystals):
        page.locator("tr.row").nth(i).click()
        sites = sorted(explain(crystal).distinct_sites, key=lambda site: -site["above_usual"])
        for shown, site in zip(site_table(page), sites, strict=True):
            shell = site["neighbours"].partition(" at ")[0]
            assert shown[:3] == [site["element"], str(site["count"]), shell]
            values = [site["contribution"], site["above_usual"]]
            assert list(map(float, shown[3:])) == pytest.approx(values, abs=0.003)
        colours = pixels(page, "#crystal")
        red.append(np.count_nonzero(colours[:, 0] - colours[:, 2] > 80))
    assert site_table(page)[0][0] == "Be"
    assert red[0] == red[1] == 0
    assert red[2] > 500


def test_an_old_checkpoint_is_coloured_by_the_reports_own_crystals(opened, toy_model, tmp_path):
    old = Checkpoint.load(toy_model)
    old.spec.target(FORMATION).usual_sites = {}
    old.save(tmp_path / "old.safetensors")
    doped = bulk("MgO", "rocksalt", a=4.2, cubic=True)
    doped.symbols[0] = "Ti"
    screen(doped, tmp_path / "a.html", model=tmp_path / "old.safetensors")
    page = opened(tmp_path / "a.html")
    page.check("#by-energy")
    assert "the crystals in this report" in page.inner_text("#caption")
    sites = explain(doped, model=tmp_path / "old.safetensors").distinct_sites
    assert sorted(float(line[4]) for line in site_table(page)) == pytest.approx(
        sorted(site["above_usual"] for site in sites), abs=0.002
    )


def test_the_hull_is_pymatgens(opened, tmp_path):
    references = {"MgO": -3.0, "MgO2": -1.5, "Al2O3": -3.4, "MgAl2O4": -3.33, "Mg2Al3": -0.02}
    references |= {"Mg3Al2O6": -3.0, "AlO3": -2.2, "NaCl": -2.1}
    table = tmp_path / "references.csv"
    table.write_text(
        f"formula,{FORMATION}\n" + "".join(f"{name},{e}\n" for name, e in references.items())
    )
    inputs = [EXAMPLES / f"{name}.cif" for name in ("spinel", "MgO", "NaCl", "Si")]
    screen(inputs, tmp_path / "a.html", hull=table)
    page = opened(tmp_path / "a.html")

    assert page.inner_text("#hull-title") == "Known hull of Mg-Al-O"
    phases = page.evaluate("referencePhases(['Mg', 'Al', 'O'])")
    facets = page.evaluate("facetsOf(referencePhases(['Mg', 'Al', 'O']))")
    energies = dict.fromkeys(["Mg", "Al", "O"], 0.0) | references
    del energies["NaCl"]
    diagram = PhaseDiagram(
        [PDEntry(name, e * Composition(name).num_atoms, name) for name, e in energies.items()]
    )
    assert {p["formula"] for p in phases} == {entry.name for entry in diagram.stable_entries}
    assert {frozenset(phase["formula"] for phase in facet) for facet in facets} == {
        frozenset(diagram.qhull_entries[i].name for i in facet) for facet in diagram.facets
    }

    # MgO is on the middle of the triangle's left side, and a click there chooses it.
    points = page.evaluate("state.hull.marks.map(m => [cell(m.row, 'id'), m.point])")
    assert {id for id, _ in points} == {"spinel", "MgO"}
    x, y = dict(points)["MgO"]
    box = page.locator("#hull").bounding_box()
    assert x < box["width"] / 2
    assert y == pytest.approx(box["height"] / 2, abs=1)
    page.click("#hull", position={"x": x, "y": y})
    assert page.inner_text("#hull-title") == "Known hull of Mg-O"
    ((x, y),) = page.evaluate("state.hull.marks.map(mark => mark.point)")
    assert x == pytest.approx(box["width"] / 2, abs=25)  # the energy axis takes some room
    assert y > 0.7 * box["height"]
    assert len(pixels(page, "#hull")) > 100
    page.click("tr.row:has-text('Si')>>nth=-1")
    assert not page.is_visible("#hull")


def test_the_expected_count_takes_each_formula_once(opened, tmp_path):
    crystals = [named(salt(), f"copy{i}") for i in range(3)] + [EXAMPLES / "MgO.cif"]
    crystals.append(named(bulk("NaCl", "cesiumchloride", a=3.5), "polymorph"))
    screen(crystals, tmp_path / "a.html")
    chances = [row["stable_probability"] for row in screen(crystals).rows]
    page = opened(tmp_path / "a.html")
    of_salt = max(chances[0], chances[4])
    assert f"{of_salt + chances[3]:.1f} of the 2 formulas shown" in page.inner_text("#expected")
    page.fill("#search", "Na")
    assert f"{of_salt:.1f} of the 1 formula shown" in page.inner_text("#expected")


def test_atoms_have_their_elements_colours_and_formulas_subscripts(opened, tmp_path):
    screen(EXAMPLES / "SrTiO3.cif", tmp_path / "a.html", model="formation")
    page = opened(tmp_path / "a.html")
    assert page.locator("tr.row sub, #title sub").all_inner_texts() == ["3", "3"]
    elements = {tuple(np.round(255 * jmol_colors[number])) for number in (38, 22, 8)}
    assert elements <= set(map(tuple, pixels(page, "#crystal")))
    page.check("#by-energy")
    for picture in ("#crystal", "tr.row canvas"):
        assert not elements & set(map(tuple, pixels(page, picture)))


def test_calculated_and_relaxed_rows_are_told_from_predicted_ones(opened, tmp_path):
    calculated = named(salt(), "dft", **{FORMATION: -2.1})
    screen([calculated, EXAMPLES / "MgO.cif"], tmp_path / "a.html", results=[calculated])
    page = opened(tmp_path / "a.html")
    assert column(page, "energy_source") == ["calculated", "predicted"]
    assert page.inner_text("#plot .sources").split() == ["●", "predicted", "■", "calculated"]
    intervals = page.evaluate("rows.map(row => interval(row, FORMATION))")
    assert [ends is not None for ends in intervals] == [False, True]

    text = (tmp_path / "a.html").read_text(encoding="utf-8")
    (tmp_path / "b.html").write_text(text.replace('"calculated"', '"nequix"', 1), encoding="utf-8")
    page = opened(tmp_path / "b.html")
    assert page.inner_text("tr.row .relaxed") == "nequix"


def test_a_quaternary_shows_a_reaction_that_balances(opened, tmp_path):
    hull = tmp_path / "hull.csv"
    hull.write_text(f"formula,{FORMATION}\nMg2SiO4,-3.2\nSiO2,-3.2\nCaSiO3,-3.4\n")
    places = np.indices((2, 2, 3)).reshape(3, -1).T[:10] / (2, 2, 3)
    diopside = Atoms("CaMgSi2O6", scaled_positions=places, cell=[4.4, 4.4, 6.6], pbc=True)
    screen(diopside, tmp_path / "a.html", model="formation", hull=hull)
    page = opened(tmp_path / "a.html")
    reaction = page.inner_text("#reaction span")
    assert reaction == "2 CaMgSi2O6 → 2 CaSiO3 + Mg2SiO4 + SiO2"
    BalancedReaction.from_str(reaction.replace("→", "->"))  # raises if it does not balance
    assert "35.0% of the atoms" in page.inner_text("#products")
    products = "[{share: 0.6, formula: 'MgO'}, {share: 0.4, formula: 'MgO2'}]"
    assert page.evaluate(f"reactionOf('Mg2O', {products})") is None


@pytest.mark.parametrize("width", [1366, 390])
def test_a_search_fits_the_screen_and_its_hull_can_be_read(opened, once, width):
    chosen_by = ["bulk_modulus", "band_gap", "efermi", "shear_modulus", "poisson_ratio"]
    where = " and ".join(f"{name} > -99" for name in chosen_by)
    report = once("Li-Mn-O.html", lambda path: search("Li-Mn-O", path, where=where, workers=1))
    page = opened(report)
    page.set_viewport_size({"width": width, "height": 768})
    page.reload()
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert [page.input_value("#x"), page.input_value("#y")] == chosen_by[:2]

    edge = page.eval_on_selector("#scroller", "s => s.getBoundingClientRect().left + s.clientWidth")
    headers = page.eval_on_selector_all(
        "th[data-column]", "all => all.map(th => [th.dataset.column, th.getBoundingClientRect()])"
    )
    assert not [name for name, box in headers if box["left"] + 1 < edge < box["right"] - 1]
    in_view = {name for name, box in headers if box["right"] <= edge + 1}
    needed = [*chosen_by, "stable_probability", "energy_above_hull", "known"]
    assert in_view >= {"formula", *(needed if width > 1000 else needed[:1])}
    cut = "cells => cells.filter(c => c.scrollWidth > c.clientWidth).map(c => c.textContent)"
    assert page.eval_on_selector_all("tr.row .number, tr.row .number small, #rows th", cut) == []

    page.fill("#search", "Li Mn O")
    names = page.evaluate("state.hull.names")
    assert len(names) == page.evaluate("referencePhases(['Li', 'Mn', 'O']).length")
    for one, other in combinations(names, 2):
        beside = 2 * abs(one["x"] - other["x"]) >= one["width"] + other["width"]
        assert beside or abs(one["y"] - other["y"]) >= one["height"]


def test_ticked_crystals_download_as_cifs_of_the_same_structures(opened, tmp_path):
    left_handed = awkward(3)
    if np.linalg.det(left_handed.cell) > 0:
        left_handed.set_cell(-left_handed.cell.array)
    crystals = [named(left_handed, "../a b"), named(salt(), "A_B"), named(salt(), "unticked")]
    screen([*crystals, EXAMPLES / "CuAu-alloy.cif"], tmp_path / "a.html", model="formation")
    page = opened(tmp_path / "a.html")
    assert page.is_disabled("#download")
    page.check("#tick-all")
    page.uncheck("tr.row:has-text('unticked') input")
    with page.expect_download() as download:
        page.click("#download")
    with zipfile.ZipFile(download.value.path()) as archive:
        assert archive.namelist() == ["a_b.cif", "A_B-2.cif", "CuAu-alloy.cif"]
        archive.extractall(tmp_path)

    # Only a rotation may take one to the other: a mirror image is another crystal.
    read = ase.io.read(tmp_path / "a_b.cif")
    rotation = np.linalg.solve(read.cell.array, -left_handed.cell.array)
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(3), atol=1e-4)
    steps = left_handed.cell.scaled_positions(read.positions @ rotation - left_handed.positions)
    np.testing.assert_allclose(steps, steps.round(), atol=1e-4)
    assert list(read.symbols) == list(left_handed.symbols)
    assert read_one(tmp_path / "CuAu-alloy.cif").occupancies == [{29: 0.5, 79: 0.5}] * 4

    page.click("tr.row:has-text('unticked') a")
    with page.expect_download() as download:
        page.click("#download-one")
    assert download.value.suggested_filename == "unticked.cif"
    assert ase.io.read(download.value.path(), format="cif").get_volume() == pytest.approx(
        5.69**3 / 4
    )


def test_thousands_of_rows_draw_only_what_is_in_view(opened, many_file, tmp_path):
    screen(many_file, tmp_path / "a.html", model="formation")
    page = opened(tmp_path / "a.html")
    assert page.inner_text("#count") == "8,000 shown"
    page.eval_on_selector("#scroller", "s => s.scrollTop = s.scrollHeight")
    page.wait_for_selector("tr.row:has-text('many@7999')")
    assert len(column(page, "id")) < 40
    for rows_back in (5, 12, 9):
        page.eval_on_selector("#scroller", f"s => s.scrollTop = 48 * (7970 - {rows_back})")
        page.dispatch_event("#scroller", "scroll")
        first = 7970 - rows_back - 3
        shown = column(page, "id")
        assert shown == [f"many@{first + i}" for i in range(len(shown))]
