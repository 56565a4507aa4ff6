"""Groups and products, on SIMULATED packs whose short test says nothing."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cellgrade.models.sorting.audit import audit, audit_order
from cellgrade.models.sorting.bound import most_wrong_repurposes
from cellgrade.models.sorting.inputs import CellInputs, Columns
from cellgrade.models.sorting.origins import Origins
from cellgrade.models.sorting.posterior import warped
from cellgrade.models.sorting.promise import Promise
from cellgrade.models.sorting.rounds import sort_round
from cellgrade.models.sorting.series_estimates import estimate

PROMISE = Promise()
PACKS, SIZE = 40, 6
PACK, PLACE = np.divmod(np.arange(PACKS * SIZE), SIZE)


def packs(seed):
    random = np.random.default_rng(seed)
    soh = np.linspace(0.55, 1, PACKS)[PACK] + random.normal(0, 0.01, len(PACK))
    ids = [f"{seed}-{number:04}" for number in range(len(PACK))]
    cells = CellInputs.of(pd.DataFrame({"cell_id": ids}), Columns([]))
    return cells, soh, Origins.of(ids, group=PACK.astype(str))


def finish(cells, soh, origins):
    known = np.full(len(soh), np.nan)
    while len((result := sort_round(cells, known, PROMISE, origins=origins)).queue):
        known[result.queue[:15]] = soh[result.queue[:15]]
    return result


def test_packs_alone_sort_a_lot_and_shuffled_packs_do_no_harm():
    cells, soh, origins = packs(0)
    result = finish(cells, soh, origins)
    assert result.measured.mean() < 0.45
    assert (soh[result.decision == "repurpose"] < 0.8).mean() <= 0.02
    shuffled = np.random.default_rng(0).permutation(PACK).astype(str)
    result = finish(cells, soh, Origins.of(cells.ids, group=shuffled))
    assert (soh[result.decision == "repurpose"] < 0.8).mean() <= 0.02


def test_a_round_takes_one_cell_of_each_group_before_a_second():
    cells, soh, origins = packs(1)
    result = sort_round(cells, np.where(PLACE == 0, soh, np.nan), PROMISE, origins=origins)
    asked = PACK[result.queue[~result.audited[result.queue]]]
    assert pd.Series(asked[: len(set(asked)) // 2]).is_unique


def test_a_round_asks_for_no_more_cells_than_there_are_packs_in_doubt():
    cells, soh, origins = packs(1)
    result = sort_round(cells, np.where(PLACE < 2, soh, np.nan), PROMISE, origins=origins)
    assert result.batch <= result.most == len(set(PACK[result.queue])) < len(result.queue)


def test_a_pack_passes_on_one_measured_cell_only_if_it_keeps_the_promise_alone():
    cells, soh, origins = packs(1)
    has_one = PACK % 2 == 0
    known = np.where((PLACE == 0) | ~has_one & (PLACE < 3), soh, np.nan)
    result = sort_round(cells, known, PROMISE, origins=origins)
    risk = (1 - result.chance) * (result.decision == "repurpose")
    assert 0 < risk[has_one].max() <= PROMISE.wrong_repurpose < risk[~has_one].max()


def test_no_pack_is_taken_to_be_uniform_and_a_scattered_one_stays_in_doubt():
    cells, soh, origins = packs(2)
    scattered, uniform = PACK == 33, PACK == 34
    soh[scattered] += np.array([0.05, -0.07, 0.02, 0, 0, 0])
    estimates = estimate(cells, origins, np.where(PLACE < 3, soh, np.nan))
    risk, unmeasured = 1 - estimates.chance_above(0.8), PLACE >= 3
    assert risk[uniform & unmeasured].min() > 0.002
    assert risk[scattered & unmeasured].min() > 2 * risk[uniform & unmeasured].max()


def test_dead_cells_in_some_packs_count_against_the_cells_of_the_others():
    cells, soh, origins = packs(3)
    known = np.where(PLACE < 3, soh, np.nan)
    before = estimate(cells, origins, known)
    known[(PLACE == 0) & (PACK % 4 == 0)] = 0
    after = estimate(cells, origins, known)
    best = (PACK == PACKS - 1) & (PLACE >= 3)
    assert before.chance_above(0.8)[best].min() > 0.98 > after.chance_above(0.8)[best].max()
    np.testing.assert_allclose(after.soh[best], soh[best], atol=0.03)


@pytest.mark.parametrize(("wrong", "contradicts"), [([0, 1], False), ([0, 2], True)])
def test_the_audit_draws_pairs_and_counts_the_errors_of_one_pack_once(wrong, contradicts):
    cells, soh, origins = packs(4)
    order = audit_order(origins)
    assert (PACK[order[0:80:2]] == PACK[order[1:80:2]]).all()
    assert len(set(PACK[order[:80]])) == PACKS
    known = np.full(len(soh), np.nan)
    known[order[:8]] = 0.83
    estimates = replace(
        estimate(cells, origins, known),
        centre=warped(np.full(len(soh), 0.83)),
        scale=np.full(len(soh), 0.012),
        group_share=np.zeros(len(soh)),
    )
    known[order[wrong]] = 0.79
    found = audit(order, known, origins, estimates, 0.8)
    assert (found.wrong, found.contradicts) == (2, contradicts)


def test_the_bound_is_higher_where_errors_come_by_the_pack():
    cells, soh, origins = packs(5)
    result = sort_round(cells, np.where(PLACE == 0, soh, np.nan), PROMISE, origins=origins)
    ones = np.ones(len(soh))

    def bound(own_share):
        shared = replace(result.estimates, own_share=own_share * ones, group_share=ones)
        sent = replace(result, decision=np.full(len(soh), "repurpose"), chance=0.97 * ones)
        return most_wrong_repurposes([replace(sent, estimates=shared)])

    assert bound(0) > bound(1) > 0.03 * (PLACE > 0).sum()


def test_no_cell_is_decided_before_one_of_its_product_is_measured():
    cells, soh, _ = packs(6)
    is_new = PACK == PACKS - 1
    origins = Origins.of(cells.ids, np.where(is_new, "new", "known"), PACK.astype(str))
    known = np.where((PLACE < 2) & ~is_new, soh, np.nan)
    result = sort_round(cells, known, Promise(threshold=0.6), origins=origins)
    assert set(result.decision[is_new]) == {"retest"}
    assert (result.decision[~is_new & ~result.measured] == "repurpose").mean() > 0.5
