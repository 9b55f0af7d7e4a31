"""Effects, intervals and p-values, against statsmodels and SciPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import linalg, ndimage, stats

from benchmarks.null_studies import NULLS, study
from bids_mcdpc.stats.familywise import correct, enhanced, sign_flips
from bids_mcdpc.stats.formula import Design, parse, variable
from bids_mcdpc.stats.linear import Subjects, fit


def scans(subjects=24, sessions=1, seed=0):
    rng, owner = np.random.default_rng(seed), np.repeat(np.arange(subjects), sessions)
    table = pd.DataFrame({"owner": owner, "session": np.tile(list("abc")[:sessions], subjects)})
    table["group"] = np.where(owner < subjects // 3, "patient", "control")
    table["site"] = np.take(list("xyz"), owner % 3)
    table["age"] = rng.uniform(20, 70, subjects).round(1)[owner]
    table["y"] = 0.08 + 0.002 * (rng.normal(size=subjects)[owner] + rng.normal(size=len(owner)) / 2)
    return table


def design_of(model, table):
    formula = parse(model)
    cells = {name: table[name].astype(str).tolist() for name in formula.names}
    variables = {n: variable(n, own, n in formula.factors, []) for n, own in cells.items()}
    return Design(formula, formula.terms, variables)


def last(model, table, fixed=False):
    """The effects of the model's last column."""
    matrix, subjects = design_of(model, table).matrix(), Subjects(table.owner.to_numpy(), fixed)
    return fit(table.y.to_numpy()[None], matrix, len(matrix) - 1, subjects)


def numbers(effects):
    return np.ravel([effects.effect, effects.lower, effects.upper, effects.p])


@pytest.mark.parametrize(
    "model",
    ["group", "site + group + age", "group * center(age)", "group * site", "age + site:age"],
)
def test_each_coefficient_is_that_of_statsmodels(model):
    table = scans()
    matrix, theirs = design_of(model, table).matrix(), smf.ols(f"y ~ {model}", table).fit()
    y, subjects = table.y.to_numpy()[None], Subjects(table.owner.to_numpy())
    ours = [numbers(fit(y, matrix, k, subjects)[0]).tolist() for k in range(len(matrix))]
    wanted = np.column_stack([theirs.params, theirs.conf_int(), theirs.pvalues]).tolist()
    np.testing.assert_allclose(sorted(ours), sorted(wanted), rtol=1e-7)


def test_a_gap_leaves_its_scan_out_of_that_test_alone():
    table = scans()
    values = np.tile(table.y, (4, 1))
    values[1, table.site == "y"] = values[2, table.group == "patient"] = values[3] = np.nan
    matrix, subjects = design_of("site + group", table).matrix(), Subjects(table.owner.to_numpy())
    effects, _ = fit(values, matrix, 3, subjects)
    assert effects.n.tolist() == [24, 16, 16, 0] and np.isnan(effects.p[2:]).all()
    for p, kept in zip(effects.p, (table, table[table.site != "y"]), strict=False):
        theirs = smf.ols("y ~ site + group", kept).fit()
        assert p == pytest.approx(theirs.pvalues["group[T.patient]"])


@pytest.mark.parametrize("fixed", [False, True])
def test_a_change_between_two_sessions_is_the_paired_t_test(fixed):
    table = scans(sessions=2)
    theirs = stats.ttest_rel(table.y[1::2], table.y[::2])
    wanted = [*theirs.confidence_interval(), theirs.pvalue]
    np.testing.assert_allclose(numbers(last("session", table, fixed)[0])[1:], wanted, rtol=1e-6)


def test_a_group_by_time_effect_has_welchs_statistic_of_the_changes():
    table = scans(sessions=2)
    changes = np.diff(table.y)[::2]
    effects, scores = last("group * session", table)
    assert effects.effect[0] == pytest.approx(changes[:8].mean() - changes[8:].mean())
    t = stats.t.isf(effects.p[0] / 2, scores.freedom[0])
    assert t == pytest.approx(abs(stats.ttest_ind(changes[:8], changes[8:], equal_var=False)[0]))


def test_copies_of_a_scan_add_no_certainty():
    table = scans()
    once, thrice = (last("age + group", table.loc[table.index.repeat(n)])[0] for n in (2, 3))
    np.testing.assert_allclose(numbers(thrice), numbers(once), rtol=1e-3)
    robust = smf.ols("y ~ age + group", table).fit(cov_type="HC2")
    assert thrice.upper - thrice.effect > 1.96 * robust.bse["group[T.patient]"]
    assert (thrice.n[0], thrice.subjects[0]) == (72, 24)


def test_with_absent_sessions_the_effect_is_that_of_a_mixed_model():
    table = scans(60, 3).sample(frac=0.75, random_state=0).sort_index()
    table["y"] *= 1000
    theirs = smf.mixedlm("y ~ group * session", table, groups="owner").fit()
    name = "group[T.patient]:session[T.c]"
    effects, _ = last("group * session", table)
    assert effects.effect[0] == pytest.approx(theirs.params[name], abs=0.05 * theirs.bse[name])
    assert (effects.upper - effects.effect)[0] == pytest.approx(2 * theirs.bse[name], rel=0.35)


def test_each_flip_has_the_robust_t_of_a_fit_to_the_flipped_residuals():
    table, signs = scans(), sign_flips(24, 5)
    _, scores = last("age + group", table)
    null, freedom = smf.ols("y ~ age", table).fit(), scores.freedom[0]
    for z, flip in zip(scores.z(signs)[0], signs.T, strict=True):
        flipped = table.assign(y=null.fittedvalues + flip * null.resid)
        t = smf.ols("y ~ age + group", flipped).fit(cov_type="HC2").tvalues["group[T.patient]"]
        assert z == pytest.approx(stats.norm.ppf(stats.t.cdf(t, freedom)), abs=0.01)


def test_few_subjects_get_every_flip_once():
    signs = sign_flips(6, 5000)
    assert len(np.unique(np.hstack([signs, -signs]), axis=1).T) == 64 == 2 * signs.shape[1]
    assert linalg.norm(signs[:, 0] - 1) == 0


def test_tfce_is_the_integral_over_heights():
    z = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(0, 5, 30), 1)
    wanted, step = np.zeros(30), 0.002
    for height in np.arange(step / 2, abs(z).max(), step):
        for sign in (1, -1):
            labels, _ = ndimage.label(sign * z > height)
            wanted += (labels > 0) * np.bincount(labels)[labels] ** 0.5 * height**2 * step
    np.testing.assert_allclose(enhanced(z[:, None])[:, 0], wanted, rtol=0.01, atol=0.005)


def test_a_cluster_ends_with_its_bundle_and_constant_values_are_no_test():
    table, values = scans(), np.random.default_rng(1).normal(size=(30, 24))
    values[5:10, :8] += 8
    values[10], values[20] = values[11] * 1e-12, 0.07
    design, subjects = design_of("group", table), Subjects(table.owner.to_numpy())

    def p_fwe(order):
        signs = sign_flips(24, 300)
        return correct(values[order], design.matrix, subjects, [1], signs, [10] * 3)[0][1]

    found, order = p_fwe(np.arange(30)), np.r_[20:30, 10:20, 0:10]
    assert np.all(found[5:10] < 0.02) and np.flatnonzero(np.isnan(found)).tolist() == [20]
    np.testing.assert_array_equal(p_fwe(order), found[order])


@pytest.mark.parametrize("name", [name for name in NULLS if "the 10" in name or "absent" in name])
def test_null_studies_seldom_find_anything(name):
    """Of 200, 10 are expected; over 24 has a chance of 3 in 100,000."""
    assert sum(study(NULLS[name], 10, 1, 100, seed)[0] for seed in range(200)) <= 24
