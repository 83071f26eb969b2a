"""Rutile in every text format: by ASE's and pymatgen's writers, or as its program writes it."""

import io
import json
import warnings
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import ase.io
import numpy as np
from ase.io.jsonio import encode
from ase.neighborlist import neighbor_list
from ase.spacegroup import Spacegroup
from ase.units import Bohr
from crystals import bare, rutile

from ase_cgcnn.crystal.convert import to_atoms
from ase_cgcnn.crystal.crystal import Crystal, Failure
from ase_cgcnn.io.formats.detect import detect
from ase_cgcnn.io.formats.records import Record, cause, parse_records, split
from ase_cgcnn.io.text import VirtualFile, read_head

A, C, X = 4.65, 2.97, 0.305
RUTILE = bare(rutile())
FRACTIONS = RUTILE.get_scaled_positions()


def read_text(name, content):
    """Every crystal or failure in a file of that name, which is never written."""
    file = VirtualFile.of(name, content.encode() if isinstance(content, str) else bytes(content))
    records = []
    try:
        head = read_head(file)
        if kind := detect(file, head, named=True):
            for parse, part in split(file, kind, head):
                records.append(Record(parse, part, name, name))
    except Exception as error:
        records.append(Failure.of(name, name, cause(error)))
    return list(parse_records(records))


def crystal_in(name, content):
    (crystal,) = read_text(name, content)
    assert isinstance(crystal, Crystal), crystal
    return crystal


def error_in(name, content):
    failure = read_text(name, content)[-1]
    assert isinstance(failure, Failure), failure
    return failure.error


def assert_same_crystal(crystal, atoms, tolerance=2e-3):
    """The same volume, and the same distances between each pair of elements."""

    def bonds(structure):
        first, second, distance = neighbor_list("ijd", structure, 3.8)
        return np.sort(distance + 10 * structure.numbers[first] + 2000 * structure.numbers[second])

    assert isinstance(crystal, Crystal), crystal
    ours = to_atoms(crystal)
    assert sorted(ours.numbers) == sorted(atoms.numbers)
    np.testing.assert_allclose(ours.get_volume(), atoms.get_volume(), rtol=tolerance)
    np.testing.assert_allclose(bonds(ours), bonds(atoms), rtol=0, atol=tolerance)


def lines(template, *columns):
    return "".join(template.format(*np.hstack(row).tolist()) + "\n" for row in zip(*columns))  # noqa: B905


def atom_lines(positions, template="{} {:.6f} {:.6f} {:.6f}"):
    return "".join(
        template.format(symbol, *position) + "\n"
        for symbol, position in zip(RUTILE.symbols, positions, strict=True)
    )


def outcar(energies=(-50.0, -51.5)):
    cell = " direct lattice vectors    reciprocal lattice vectors\n"
    cell += lines("{:13.9f}" * 6, RUTILE.cell, RUTILE.cell.reciprocal())
    text = (
        " vasp.6.4.2\n"
        + " POTCAR:    PAW_PBE Ti_sv 26Sep2005\n POTCAR:    PAW_PBE O 08Apr2002\n" * 2
    )
    text += "   ions per type =               2   4\n" + cell
    text += " position of ions in cartesian coordinates  (Angst):\n"
    text += lines("{:12.8f}" * 3, RUTILE.positions)
    for energy in energies:
        text += " free energy    TOTEN  =       7.0 eV\n  energy without entropy = 7.0\n"
        text += " number of electron      48.0000000 magnetization       1.5000000\n"
        text += " magnetization (x)\n\n# of ion  s  p  d  tot\n---\n"
        text += lines("{:.0f} 0.0 0.0 0.0 {}", range(1, 7), [0.9, 0.6, 0, 0, 0, 0])
        text += cell + " POSITION                TOTAL-FORCE (eV/Angst)\n ---\n"
        text += lines("{:13.5f}" * 3 + " ************* 0.0 0.0", RUTILE.positions)
        text += f"  free  energy   TOTEN  =  {energy - 0.1:.8f} eV\n\n"
        text += f"  energy  without entropy=  {energy + 0.1}  energy(sigma->0) =  {energy}\n"
    return text + " General timing and accounting informations for this job:\n ======\n"


def vasprun(energies=(-50.0, -51.5), pressure=0.0):
    def structure(attributes="", extra=""):
        row = "<v> {:.8f} {:.8f} {:.8f} </v>"
        return (
            f'<structure{attributes}>\n<crystal>\n<varray name="basis">\n{lines(row, RUTILE.cell)}'
            f'</varray>\n</crystal>\n<varray name="positions">\n{lines(row, FRACTIONS)}</varray>\n'
            f"{extra}</structure>\n"
        )

    atoms = "".join(f"<rc><c>{s}</c><c>{1 + (s == 'O')}</c></rc>\n" for s in RUTILE.symbols)
    flags = '<varray name="selective">\n<v>F F T</v>\n' + "<v>T T T</v>\n" * 5 + "</varray>\n"
    text = '<?xml version="1.0" encoding="ISO-8859-1"?>\n<modeling>\n<parameters>\n'
    text += f'<i type="string" name="SYSTEM">Ti & O</i>\n<i name="PSTRESS">{pressure}</i>\n'
    text += f'</parameters>\n<atominfo>\n<array name="atoms">\n<set>\n{atoms}</set>\n</array>\n'
    text += '<array name="atomtypes"><set>\n<rc><c>2</c><c>Ti</c><c>PAW_PBE Ti_sv</c></rc>\n'
    text += "<rc><c>4</c><c>O</c><c>PAW_PBE O</c></rc>\n</set></array>\n</atominfo>\n"
    text += structure(' name="initialpos"', flags)
    for energy in energies:
        enthalpy = energy - 0.1 + pressure * RUTILE.get_volume() * ase.units.GPa / 10
        text += f'<calculation>\n<scstep><energy><i name="e_fr_energy">{energy - 0.1}</i>\n'
        text += f'<i name="e_0_energy">{energy}</i></energy></scstep>\n{structure()}'
        text += f'<energy><i name="e_fr_energy">{enthalpy}</i></energy>\n'
        text += "<eigenvalues><set>\n<r> ****** 1.0 </r>\n</set></eigenvalues>\n</calculation>\n"
    return text + structure(' name="finalpos"') + "</modeling>\n"


def pw_output(unit="alat"):
    """A variable-cell run that starts 10% too large, with a second cycle for a hybrid."""
    alat = 1.1 * A / Bohr
    text = "     Program PWSCF v.7.2 starts\n     number of atoms/cell      =            6\n"
    text += f"     celldm(1)=  {alat:.6f}  celldm(2)=   0.000000\n"
    text += f"     crystal axes: (cart. coord. in units of {unit})\n"
    text += lines("   a({:.0f}) = ( {:.6f} {:.6f} {:.6f} )", (1, 2, 3), RUTILE.cell / A)
    text += "     atomic species   valence    mass     pseudopotential\n"
    text += "        Ti   12.00    47.86700     Ti( 1.00)\n"
    text += "        Os    6.00    15.99900     O ( 1.00)\n\n"
    text += f"     site n.     atom                  positions ({unit} units)\n"
    text += atom_lines(RUTILE.positions / A, "  1  {}  tau(   1) = ( {:.7f} {:.7f} {:.7f}  )")
    text += "!    total energy              =    -360.00000000 Ry\n"
    text += f"CELL_PARAMETERS (alat= {alat:.8f})\n" + lines("{:14.9f}" * 3, RUTILE.cell / A / 1.1)
    text += "\nATOMIC_POSITIONS (crystal)\n" + atom_lines(
        FRACTIONS, "{} {:.9f} {:.9f} {:.9f} 1 1 0"
    )
    text += lines(
        "     atom {:3.0f} (R=0.2)  charge=  9.0  magn=  {}", range(1, 7), [1, 1, 0, 0, 0, 0]
    )
    text += "!    total energy              =    -361.00000000 Ry\n"
    text += "!!   total energy              =    -362.00000000 Ry\n   JOB DONE.\n"
    return text.replace("  O  tau", "  Os  tau").replace("\nO ", "\nOs ")


def castep_output(energies=(-50.0, -51.5), task="single point energy"):
    """Its cell is printed once, as in a run that keeps it fixed."""
    text = " | Welcome to Materials Studio CASTEP version 20.1 |\n"
    text += f" CASTEP calculation from Materials Studio\n type of calculation   : {task}\n"
    text += "   Real Lattice(A)     Reciprocal Lattice(1/A)\n"
    text += lines("{:14.7f}" * 6, RUTILE.cell, RUTILE.cell.reciprocal())
    atoms = (
        "  x  Element  Atom  Fractional coordinates of atoms  x\n  x  Number  u v w  x\n  x---x\n"
    )
    atoms += atom_lines(FRACTIONS, "  x  {}:a  1  {:.6f} {:.6f} {:.6f}  x ") + "  xxxxxxxx\n"
    for energy in energies:
        text += f"{atoms}  1  -1.6E+003  <-- SCF\nFinal energy, E  =  {energy + 0.1}  eV\n"
        text += f"Final free energy (E-TS)  =  {energy - 0.1}  eV\n"
        text += f"NB est. 0K energy (E-0.5TS)  =  {energy}  eV\n"
    text += f"{atoms} ***** Symmetrised Forces *****\n * Ti 1  0.0 0.0 0.00000 (cons'd) *\n"
    text += " * O 1  0.10000 -0.10000 0.0 *\n" * 5 + " *****\n\n"
    text += "Species  Ion Spin  s  p  Total  Charge(e)  Spin(hbar/2)\n=====\n"
    text += "  Ti  1  up:  1.0 3.0 4.0  0.5  0.25\n      1  dn:  1.0 2.75 3.75\n" * 6 + "=====\n"
    return text + "Total time to compute matrix elements 1.5 sec\nFinalisation time   =  0.01 s\n"


def xsd(operators=None, first="Ti"):
    if operators is None:
        rotations, shifts = Spacegroup(136).get_op()
        matrices = np.concatenate([rotations, shifts[:, :, None]], axis=2).reshape(-1, 12)
        operators = ":".join(",".join(f"{entry:g}" for entry in row) for row in matrices)
    return f"""<?xml version="1.0" encoding="latin1"?>
<XSD Version="20.1"><AtomisticTreeRoot ID="1"><SymmetrySystem><MappingSet><MappingFamily>
<IdentityMapping>
<Atom3d ID="4" Components="{first}"/>
<Molecule><Atom3d ID="5" XYZ="{X},{X},0" Components="O"/></Molecule>
<SpaceGroup AVector="0,{A},0" BVector="0,0,{A}" CVector="{C},0,0" GroupName="P42/MNM"
 Operators="{operators}"/>
</IdentityMapping>
<ImageMapping><Atom3d ID="9" ImageOf="4"/></ImageMapping>
</MappingFamily></MappingSet></SymmetrySystem></AtomisticTreeRoot></XSD>
"""


def pdb(atoms=(("TI", 0, 0, 0, 1), ("O", A * X, A * X, 0, 1)), group="P 42/m n m", extra=""):
    text = f"CRYST1{A:9.3f}{A:9.3f}{C:9.3f}  90.00  90.00  90.00 {group:11}   2\n{extra}"
    for serial, (symbol, x, y, z, occupancy) in enumerate(atoms, start=1):
        text += f"HETATM{serial:5} {symbol:>2}   UNK A   1    {x:8.3f}{y:8.3f}{z:8.3f}"
        text += f"{occupancy:6.2f}  0.00          {symbol:>2}\n"
    return text + "END\n"


def written_by_ase(file_format, atoms=RUTILE, **options):
    with TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ase.io.write(Path(folder, "file"), atoms, format=file_format, **options)
        return Path(folder, "file").read_text()


ABINIT = f"""# rutile
acell 2*1 {C / A} Angstrom  scalecart 3*{A}
natom 6 ntypat 2 znucl 22 8
typat 2*1 *2
xred 3*0 3*1/2
{lines("{:.6f} {:.6f} {:.6f}", FRACTIONS[2:])}ecut 20 Ha
"""
ABINIT_OUTPUT = f""".Version 9.10.3 of ABINIT
 -outvars: echo values of preprocessed input variables --------
            acell 3*20.0 Bohr
            znucl 22.00000
================================================================================
 -outvars: echo values of variables after computation  --------
            acell {A / Bohr:.8E} {A / Bohr:.8E} {C / Bohr:.8E} Bohr
           etotal -1.8000000000E+02
P           mkmem 4
            natom 6
            typat 1 1 2 2 2 2
             xred {lines("  {:.6E} {:.6E} {:.6E}", FRACTIONS)}            znucl 22.00000 8.00000
================================================================================
 Calculation completed.
"""
CP2K = f"""&FORCE_EVAL
  &SUBSYS
    &CELL
      ABC [nm] {A / 10} {A / 10} [angstrom] {C}
      &CELL_REF
        ABC 9 9 9
      &END
    &END CELL
    &COORD
{atom_lines(FRACTIONS).replace("O ", "Os ")}      SCALED T
    &END COORD
    &KIND Os
      ELEMENT O
    &END KIND
  &END SUBSYS
&END FORCE_EVAL
"""
CASTEP = f"""%block lattice_abc
bohr
{A / Bohr} {A / Bohr} {C / Bohr}
90 90 90 ! angles
%endblock lattice_abc
%BLOCK POSITIONS_FRAC
{atom_lines(FRACTIONS).replace("0.500000", "1/2").replace("Ti", "Ti:a")}%ENDBLOCK POSITIONS_FRAC
"""
CAR = f"""!BIOSYM archive 3
PBC=ON
rutile
!DATE Mon Jan 01 2024
PBC    {A}    {A}    {C}   90.0   90.0   90.0 (P42/MNM)
Ti1   0.0 0.0 0.0 XXXX 1 xx TI 0.000
O1    {A * X:.6f} {A * X:.6f} 0.0 XXXX 1 xx O 0.000
end
end
"""
SHELX = f"""TITL rutile
CELL 0.71073 {A} {A} {C} 90 90 90
LATT 1
SYMM -X, -Y, Z
SYMM 1/2-Y, 1/2+X, 1/2+Z
SYMM 1/2+Y, 1/2-X, 1/2+Z
SYMM 1/2-X, 1/2+Y, 1/2-Z
SYMM 1/2+X, 1/2-Y, 1/2-Z
SYMM Y, X, -Z
SYMM -Y, -X, -Z
SFAC Ti O
UNIT 2 4
FVAR 1.0
TI1 1 10.0 10.0 10.0 10.125 0.01 0.01 =
   0.01 0 0 0
O1 2 {X} {X} 10.0 10.25 0.01
HKLF 4
END
"""
DUMP = f"""ITEM: TIMESTEP
0
ITEM: NUMBER OF ATOMS
6
ITEM: BOX BOUNDS pp pp pp
0 {A}
0 {A}
0 {C}
ITEM: ATOMS id type mass x y z
""" + lines(
    "{:.0f} {:.0f} {} {} {} {}",
    range(1, 7),
    [1, 1, 2, 2, 2, 2],
    RUTILE.get_masses(),
    RUTILE.positions,
)


@cache
def samples():
    """By file name. In each, the last crystal is rutile."""
    from pymatgen.io.ase import AseAtomsAdaptor
    from pymatgen.io.cif import CifWriter

    cif = io.BytesIO()
    ase.io.write(cif, RUTILE, format="cif")
    structure = AseAtomsAdaptor.get_structure(RUTILE)
    potentials = {"Ti": "Ti.upf", "O": "O.upf"}
    return {
        "a.cif": cif.getvalue().decode(),
        "symmetric.cif": str(CifWriter(structure, symprec=0.01)),
        "POSCAR": written_by_ase("vasp"),
        "XDATCAR": written_by_ase("vasp-xdatcar", [RUTILE, RUTILE]),
        "a.extxyz": written_by_ase("extxyz"),
        "airss.res": written_by_ase("res"),
        "a.pwi": written_by_ase("espresso-in", pseudopotentials=potentials),
        "a.xsf": written_by_ase("xsf"),
        "geometry.in": written_by_ase("aims"),
        "a.data": written_by_ase("lammps-data", masses=True),
        "a.cfg": written_by_ase("cfg"),
        "a.struct": written_by_ase("struct"),
        "OUTCAR": outcar(),
        "vasprun.xml": vasprun(),
        "pw.out": pw_output(),
        "a.xsd": xsd(),
        "a.pdb": pdb(),
        "a.abi": ABINIT,
        "a.abo": ABINIT_OUTPUT,
        "a.restart": CP2K,
        "a.cell": CASTEP,
        "a.castep": castep_output(),
        "a.car": CAR,
        "a.ins": SHELX,
        "a.dump": DUMP,
    }


NAMES = (  # noqa: SIM905
    "a.cif symmetric.cif POSCAR XDATCAR a.extxyz airss.res a.pwi a.xsf geometry.in a.data a.cfg "
    "a.struct OUTCAR vasprun.xml pw.out a.xsd a.pdb a.abi a.abo a.restart a.cell a.car a.ins "
    "a.dump a.castep"
).split()

_CELL = RUTILE.cell.tolist()
DOCUMENTS = {
    "pymatgen": {
        "lattice": {"matrix": _CELL, "pbc": [True] * 3},
        "properties": {"gap": 2.0},
        "sites": [
            {"species": [{"element": symbol, "occu": 1}], "abc": abc, "properties": {"magmom": 0.5}}
            for symbol, abc in zip(RUTILE.symbols, FRACTIONS.tolist(), strict=True)
        ],
    },
    "JARVIS": {
        "lattice_mat": _CELL,
        "coords": RUTILE.positions.tolist(),
        "elements": list(RUTILE.symbols),
        "cartesian": True,
    },
    "OPTIMADE": {
        "lattice_vectors": _CELL,
        "cartesian_site_positions": RUTILE.positions.tolist(),
        "species_at_sites": ["cation"] * 2 + ["anion"] * 4,
        "dimension_types": [1, 1, 1],
        "structure_features": [],
        "species": [
            {"name": "cation", "chemical_symbols": ["Ti"], "concentration": [1.0]},
            {"name": "anion", "chemical_symbols": ["O"], "concentration": [1.0]},
        ],
    },
    "ASE": json.loads(encode(RUTILE)),
}
