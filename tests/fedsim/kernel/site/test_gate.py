"""The gate alone: it does the summing and the counting, and refuses what was not declared."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fedsim import DisclosureError
from fedsim.disclosure.counts import FEW
from fedsim.kernel import contributions as forms
from fedsim.kernel.policy import Policy
from fedsim.kernel.site.declarations import Declarations
from fedsim.kernel.site.gate import Gate
from fedsim.kernel.steps import Note, Summed
from fedsim.kernel.supplies import SharedState, Supplies

RNG = np.random.default_rng(0)
X, W, EVERYONE = RNG.normal(size=(3, 40)), RNG.random(40), np.arange(40)


def declaring(output):
    return Declarations([(None, {"numbers": output})], Supplies(SharedState(), {}, public=True))


def sent(*contributions, shape=(), at=None, **declared):
    output = Summed("numbers", shape, form=declared.pop("form", type(contributions[0])), **declared)
    output.name = "numbers"
    gate = Gate(Policy(min_cell=5), declaring(output))
    reply = gate.reply(output(each, at=at) for each in contributions)
    return reply.parts[0], reply


@pytest.mark.parametrize(
    ("contribution", "expected"),
    [
        (forms.Total(X, EVERYONE), X.sum(axis=1)),
        (forms.Mean(X, EVERYONE), X.mean(axis=1)),
        (forms.WeightedTotal(W, X, EVERYONE), X @ W),
        (forms.Products(X, X[:2], EVERYONE), np.einsum("ir,jr->ij", X[:2], X)),
    ],
)
def test_it_sums_each_form_and_counts_its_patients(contribution, expected):
    part, reply = sent(contribution, shape=expected.shape, thin_entries=True)
    np.testing.assert_allclose(part.value, expected)
    assert part.patients == reply.fewest == 40


@pytest.mark.parametrize(("patients", "shown"), [(5, 5), (9, 5), (10, 10), (39, 20), (40, 40)])
def test_a_count_of_patients_is_coarse_unless_it_is_needed(patients, shown):
    part, reply = sent(forms.Total(np.ones(patients), np.arange(patients)))
    assert part.patients == reply.fewest == shown


def test_a_gram_matrix_may_come_in_chunks_and_leaves_as_a_triangle():
    chunks = [forms.Gram(X[:, rows], EVERYONE[rows]) for rows in np.split(EVERYONE, [10, 25])]
    part, _ = sent(*chunks, shape=(3, 3), thin_entries=True)
    np.testing.assert_allclose(part.value, (X @ X.T)[np.tril_indices(3)])
    assert part.patients == 40


@pytest.mark.parametrize("classes", [1, 3])
def test_information_is_the_sum_of_kronecker_products(classes):
    p = RNG.dirichlet(np.ones(classes + 1), 40).T[1:]
    expected = sum(
        np.kron(np.diag(q) - np.outer(q, q), np.outer(x, x)) for q, x in zip(p.T, X.T, strict=True)
    )
    part, _ = sent(forms.Information(X, p, EVERYONE), shape=expected.shape, thin_entries=True)
    np.testing.assert_allclose(part.value, expected[np.tril_indices(len(expected))])


@given(st.lists(st.tuples(st.integers(0, 8), st.booleans()), min_size=1, max_size=150))
def test_a_sum_passes_exactly_when_enough_distinct_patients_add_to_it(records):
    patients, values = map(np.array, zip(*records, strict=True))
    behind = len(set(patients[values]))
    if 0 < behind < 5:
        with pytest.raises(DisclosureError, match="fewer than 5"):
            sent(forms.Total(values, patients))
    else:
        part, _ = sent(forms.Total(values, patients), counted=True)
        assert (part.value, part.patients) == (values.sum(), behind)


def test_one_thin_entry_stops_an_array_unless_its_declaration_allows_it():
    values = np.vstack([X, X[0] * (EVERYONE > 37)])
    for thin in (forms.Total(values, EVERYONE), forms.WeightedTotal(W, values, EVERYONE)):
        with pytest.raises(DisclosureError, match="an entry"):
            sent(thin, shape=(4,))
        assert sent(thin, shape=(4,), thin_entries=True)[0].patients == 40


def test_a_small_contribution_cannot_hide_beside_a_large_one():
    large, small = forms.Total(W, EVERYONE), forms.Total(W[:2], EVERYONE[:2])
    with pytest.raises(DisclosureError, match="fewer than 5"):
        sent(large, small, shape=(2,), at=1)


def test_a_dispensable_output_does_without_a_small_contribution_and_says_so():
    large = forms.Total(W, EVERYONE)
    small = forms.Total(W[:4], EVERYONE[:4])
    part, reply = sent(large, small, dispensable=True)
    assert part.value == pytest.approx(W.sum()) and "withholds" in reply.notes[0]


@pytest.mark.parametrize(
    ("contribution", "declared", "message"),
    [
        (forms.Total(np.diag(W), EVERYONE), {"thin_entries": True}, "undeclared shape"),
        (forms.Total(W[:2], EVERYONE), {}, "not by record"),
        (forms.Estimated(W[:2], EVERYONE), {"form": forms.Total, "shape": (2,)}, "undeclared form"),
        (forms.Estimated(W, EVERYONE), {"shape": (2,)}, "undeclared shape"),
        (forms.Estimated(W[:2], EVERYONE[:4]), {"shape": (2,)}, "fewer than 5"),
        (forms.Gram(X, EVERYONE), {"shape": (3, 3)}, "an entry"),
        (forms.Total(X[:, :8], EVERYONE[:8]), {"shape": (3,), "patients_per_term": 3}, "each term"),
        (forms.Text(str(W.tolist())), {}, "texts"),
        (forms.Labels(["x" * 81], np.zeros(9, int)), {}, "free text"),
    ],
)
def test_what_breaks_a_declaration_is_refused(contribution, declared, message):
    with pytest.raises(DisclosureError, match=message):
        sent(contribution, **declared)


def test_only_declared_outputs_and_parts_are_taken():
    output = Summed("numbers")
    output.name = "numbers"
    total = forms.Total(W, EVERYONE)
    other = Summed("others")(total)
    for item in (other, output(total, key="another"), W, Note("x" * 601)):
        with pytest.raises(DisclosureError):
            Gate(Policy(), declaring(output)).reply(iter([item]))


def test_small_counts_are_hidden_or_rounded_up_and_are_of_patients():
    selected = np.array([[0], [2], [12], [40]]) > EVERYONE
    assert sent(forms.Count(selected, EVERYONE), shape=(4,))[0].value.tolist() == [0, FEW, 12, 40]
    thrice = forms.Count(selected, EVERYONE // 3, round_up=True)
    assert sent(thrice, shape=(4,))[0].value.tolist() == [0, 5, 5, 14]


def test_rare_labels_stay_behind_and_cannot_be_found_by_subtraction():
    codes = np.repeat([0, 1, 2, -1], [9, 2, 20, 1])
    assert sent(forms.Labels("abc", codes))[0].value == {"a": 9, "c": 23}
    assert sent(forms.Labels("abc", codes, counted=False))[0].value == ("a", "c")


@given(st.lists(st.integers(0, 12), min_size=6, max_size=6), st.booleans())
def test_a_table_is_exact_unless_a_cell_is_small_and_then_coarse_throughout(counts, cumulative):
    places, counts = np.repeat(np.arange(6), counts), np.reshape(counts, (2, 3))
    table = forms.CrossTable(places // 3, places % 3, (2, 3), cumulative)
    shown = sent(table, shape=(2, 3))[0].value
    exact = counts[:, ::-1].cumsum(axis=1)[:, ::-1] if cumulative else counts
    if ((counts > 0) & (counts < 5)).any():
        assert (shown[(exact > 0) & (exact < 5)] == FEW).all()
        assert (shown[exact >= 5] % 5 == 0).all() and (shown[exact >= 5] <= -5).all()
        # Rounding moves a count by up to 2, and so does each small cell that it stands in for.
        assert (abs(exact + shown)[exact >= 5] <= 6).all()
    else:
        np.testing.assert_array_equal(shown, exact)


def test_one_patient_seldom_moves_rounded_moments_and_a_few_have_none():
    def shown(values):
        return tuple(
            sent(forms.RoundedMoments(values, np.arange(len(values))), shape=(2,))[0].value
        )

    samples = RNG.normal(60, 10, (100, 41))
    assert np.mean([shown(values) != shown(values[1:]) for values in samples]) < 0.3
    with pytest.raises(DisclosureError, match="fewer than 5"):
        shown(samples[0, :4])
