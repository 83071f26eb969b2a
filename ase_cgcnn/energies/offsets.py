"""Energies of another code or functional, moved to a model's scale by offsets for each element."""

from dataclasses import dataclass

import numpy as np

from ase_cgcnn.crystal.compositions import Compositions
from ase_cgcnn.crystal.elements import ELEMENTS
from ase_cgcnn.energies.corrections import ANY_KIND, expected_terms, term_weights
from ase_cgcnn.energies.regression import HALF_WIDTH, regress

MOST_FITTED = 800  # crystals: ample for every element, and predicted in a second or two
_FOR_EACH_ELEMENT = 12
# All in eV/atom.
_LEAST_NOISE = 0.02  # two good DFT databases differ by this much for no steady reason
_GROUND_STATE = 0.05  # an element that is predicted below this is taken for its ground state
_ZERO_NOISE = 0.002  # of that element, whose formation energy is 0 by definition
_UNKNOWN_ELEMENT = 100.0  # the prior spread of an element's total energy, around a first guess
_UNDETERMINED = 1.0  # a wider interval means that the fit says nothing
_MEDIAN_DEVIATION = 0.6745  # of a normal distribution, in standard deviations


@dataclass(frozen=True)
class Offsets:
    """A fitted `Correction`, with its uncertainty. The fit saw U of its terms."""

    terms: np.ndarray  # flat, as in `Correction`, in eV for an atom
    spreads: np.ndarray  # flat: the prior standard deviations of the terms that it did not see
    seen: np.ndarray  # (U,) indices into those
    covariance: np.ndarray  # (U, U) of the terms that it saw
    quality: str  # for the user

    def __call__(self, compositions: Compositions) -> tuple[np.ndarray, np.ndarray]:
        """(C,) what to add, and half its 90% interval, in eV/atom. NaN where the fit cannot say."""
        weights = term_weights(compositions)
        seen = weights[:, self.seen].toarray()
        variances = (seen @ self.covariance * seen).sum(axis=1) + weights**2 @ self.spreads**2
        half_widths = HALF_WIDTH * np.sqrt(np.maximum(variances, 0))
        return np.where(half_widths < _UNDETERMINED, weights @ self.terms, np.nan), half_widths


def fit_offsets(
    compositions: Compositions,
    given: np.ndarray,
    predicted: np.ndarray,
    half_widths: np.ndarray,
    are_totals: bool,
) -> Offsets:
    """Bayesian linear regression of what the energies of N crystals lack.

    Args:
        compositions: Of those crystals.
        given: (N,) their energies, in eV/atom.
        predicted: (N,) the model's formation energies, in eV/atom.
        half_widths: (N,) of the model's 90% intervals, in eV/atom.
        are_totals: Whether the given energies are totals, whose elements may have any offset.
    """
    is_zero = _ground_states_of_elements(compositions, given, predicted)
    shifts = np.where(is_zero, 0, predicted) - given
    spreads = expected_terms()
    if are_totals:
        spreads[ANY_KIND] = _UNKNOWN_ELEMENT
    spreads = spreads.ravel()
    weights = term_weights(compositions)
    seen = np.unique(weights.indices)
    design = weights[:, seen].toarray()
    terms = np.zeros(len(spreads))
    if are_totals:  # they may be thousands of eV, which no prior should have to span
        is_element = seen >= ANY_KIND * ELEMENTS
        terms[seen[is_element]] = np.linalg.lstsq(design[:, is_element], shifts)[0]

    with_terms = design * spreads[seen] ** 2  # the covariance of each shift with each term
    left = shifts - weights @ terms
    noise = np.where(is_zero, _ZERO_NOISE, np.maximum(half_widths / HALF_WIDTH, _LEAST_NOISE))
    posterior = regress(with_terms @ design.T, left, noise, trusted=is_zero)
    is_checked = HALF_WIDTH * posterior.held_out_spreads < _UNDETERMINED
    if is_checked.any():
        # Another method differs from the model by more than the model's own errors.
        deviations = np.abs(posterior.held_out_errors / posterior.held_out_spreads)[is_checked]
        noise[~is_zero] *= max(1, np.median(deviations) / _MEDIAN_DEVIATION)
        posterior = regress(with_terms @ design.T, left, noise, trusted=is_zero)

    terms[seen] += with_terms.T @ posterior.weights
    # The inverse of the terms' precision, in units of their prior, where it is well conditioned.
    scaled = design * spreads[seen] / noise[:, None]
    covariance = np.linalg.inv(scaled.T @ scaled + np.eye(len(seen)))
    covariance *= np.outer(spreads[seen], spreads[seen])
    spreads[seen] = 0
    errors = np.abs(posterior.held_out_errors[is_checked])
    quality = _quality(errors, len(shifts), int((~is_checked & ~is_zero).sum()))
    return Offsets(terms, spreads, seen, covariance, quality)


def sample_rows(compositions: Compositions, size: int = MOST_FITTED) -> np.ndarray:
    """The sorted indices of `size` crystals drawn at random, and of a few with every element."""
    order = np.random.default_rng(0).permutation(len(compositions))
    shuffled = compositions.take(order)
    owners = shuffled.owners
    chosen = [order[:size]]
    for number in np.unique(shuffled.numbers):
        chosen.append(order[owners[shuffled.numbers == number][:_FOR_EACH_ELEMENT]])
    return np.unique(np.concatenate(chosen))


def _ground_states_of_elements(
    compositions: Compositions, given: np.ndarray, predicted: np.ndarray
) -> np.ndarray:
    """(N,) whether each is an element's lowest form here, and likely its lowest of all."""
    is_ground_state = np.zeros(len(given), bool)
    rows = np.flatnonzero(compositions.sizes == 1)
    rows = rows[np.argsort(given[rows])]
    _, lowest = np.unique(compositions.numbers[compositions.offsets[rows]], return_index=True)
    is_ground_state[rows[lowest]] = True
    return is_ground_state & (predicted < _GROUND_STATE)


def _quality(errors: np.ndarray, count: int, unchecked: int) -> str:
    """From the held-out errors of `count` crystals, but those that the others say nothing of."""
    text = f"offsets for each element were fitted to the predictions for {count:,} crystals"
    if len(errors):
        text += (
            f"; one left out of the fit differs by {np.median(errors):.3f} eV/atom in the median, "
            f"and {np.quantile(errors, 0.9):.3f} at the 90th percentile"
        )
    if unchecked:
        text += (
            f"; {unchecked:,} had an offset to themselves, so their energies only repeat the "
            "prediction. Add calculations of the elements and of known compounds"
        )
    return text
