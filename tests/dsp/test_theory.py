import csv
import itertools
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from dsp import theory
from dsp.codes import code_for
from dsp.csi import Csi
from dsp.fading import Fading

TABLE = Path(__file__).parent / "data" / "ber.csv"
ROWS = list(csv.DictReader(TABLE.read_text(encoding="utf-8").splitlines()))
FIXED_ERROR = Csi("ceem1", 0.05)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: "-".join(list(row.values())[:5]))
def test_models_meet_the_reference_values(row):
    link = {"sf": int(row["sf"]), "n_tx": int(row["tx"]), "n_rx": int(row["rx"])}
    link["csi"], snr_db = Csi.parse(row["csi"]), float(row["snr_db"])
    tolerance = float(row["ber_rel_tolerance"])
    assert theory.exact_ber(snr_db, **link) / float(row["ber"]) == pytest.approx(1, abs=tolerance)
    assert theory.paper_ber(snr_db, **link) / float(row["paper_ber"]) == pytest.approx(1, abs=1e-4)
    if row["coherent_ber"]:
        coherent = theory.exact_ber(snr_db, **link, detector="coherent")
        assert coherent / float(row["coherent_ber"]) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(("n_tx", "n_rx"), [(1, 1), (1, 2), (2, 1), (2, 2)])
@pytest.mark.parametrize("csi", ["perfect", "ls", "ceem1:0.01", "ceem1:1"])
def test_the_general_integral_meets_the_rayleigh_one(n_tx, n_rx, csi):
    link, snrs_db = {"sf": 7, "n_tx": n_tx, "n_rx": n_rx, "csi": Csi.parse(csi)}, [-20, -5, 10, 60]
    general = theory.exact_ber(snrs_db, **link, fading=Fading("rician", 1e-9))
    np.testing.assert_allclose(general, theory.exact_ber(snrs_db, **link), rtol=5e-3)


@pytest.mark.parametrize("k_factor", [0.5, 10, 1e4])
def test_rician_ber_is_the_mean_of_the_conditional_ber(k_factor):
    link = {"sf": 7, "n_tx": 2, "n_rx": 2, "csi": Csi("ls")}
    law = stats.ncx2(8, 8 * k_factor, scale=0.5 / (1 + k_factor))
    powers = np.linspace(law.ppf(1e-10), law.isf(1e-10), 4000)
    mean = np.trapezoid(law.pdf(powers) * theory.conditional_ber(powers, -11, **link), powers)
    found = theory.exact_ber(-11, **link, fading=Fading("rician", k_factor))
    assert found == pytest.approx(mean, rel=1e-4)


def test_no_fading_is_the_limit_of_rician_fading_and_a_gain_of_one():
    link = {"sf": 7, "n_tx": 2, "n_rx": 2, "csi": Csi("ls")}
    steady = theory.exact_ber(-11, **link, fading=Fading("none"))
    assert theory.conditional_ber(4, -11, **link) == pytest.approx(steady, rel=1e-9)
    for k_factor in (1e6, 9e6, 1e12):
        nearly = theory.exact_ber(-11, **link, fading=Fading("rician", k_factor))
        assert nearly == pytest.approx(steady, rel=1e-3)


@pytest.mark.parametrize(
    ("sf", "n_tx", "n_rx", "detector"),
    [(7, 1, 1, "coherent"), (12, 1, 4, "paper"), (7, 2, 2, "paper"), (12, 4, 4, "paper")],
)
def test_curves_are_finite_and_fall_from_minus_40_to_60_db(sf, n_tx, n_rx, detector):
    snrs_db = np.linspace(-40, 60, 11)
    for csi in map(Csi.parse, ["perfect", "ls", "ceem2", "ceem1:0.1", "ceem1:1e-9"]):
        link = {"sf": sf, "n_tx": n_tx, "n_rx": n_rx, "csi": csi}
        curves = [theory.paper_ber(snrs_db, **link)] + [
            theory.exact_ber(snrs_db, **link, fading=Fading.parse(fading), detector=detector)
            for fading in ("rayleigh", "rician:5", "none")
        ]
        # Not so the paper's form, which counts a poor estimate's own power as signal.
        assert all(0.4 < bers[0] <= 0.5 for bers in curves[1:])
        for bers in curves:
            assert bers.max() < 0.51
            assert bers.min() >= 0
            assert (bers[1:] <= 1.02 * bers[:-1]).all()


@pytest.mark.parametrize(
    ("n_tx", "n_rx", "csi", "n_known_slots", "detector"),
    [
        (1, 1, "ls", 4, "coherent"),
        (2, 2, "ls", 4, "paper"),
        (2, 2, "ceem1:0.05", 14, "paper"),
        (4, 1, "ls", 8, "paper"),
    ],
)
@pytest.mark.parametrize("bin_snr", [0.5, 6, 14, 25])
def test_prediction_is_unbiased_on_a_fixed_channel(
    n_tx, n_rx, csi, n_known_slots, detector, bin_snr
):
    rng, snr, n_frames, n_paths = np.random.default_rng(1), 0.1, 100_000, n_tx * n_rx
    link = {"sf": 7, "n_tx": n_tx, "n_rx": n_rx, "csi": Csi.parse(csi), "detector": detector}
    power = bin_snr * code_for(n_tx).rate * n_tx / (128 * snr)
    variance = n_tx / (n_known_slots * 128 * snr)
    raw = variance / 2 * rng.noncentral_chisquare(2 * n_paths, 2 * power / variance, n_frames)
    measured = raw / rng.gamma(600 * n_rx, 1 / (600 * n_rx), n_frames) - n_paths * variance

    predicted = theory.predicted_ber(
        snr * measured / n_paths,
        -10,
        **link,
        n_pilots=4,
        n_known_slots=n_known_slots,
        noise_dof=600,
    )
    truth = theory.conditional_ber(power, -10, **link)
    assert predicted.mean() == pytest.approx(truth, rel=0.03)
    if bin_snr == 25:
        assert theory.conditional_ber(measured, -10, **link).mean() > 1.3 * truth


def test_prediction_takes_any_measurement():
    link = {"sf": 7, "n_tx": 2, "n_rx": 2, "csi": Csi("ls"), "n_pilots": 4}
    found = theory.predicted_ber([-5, 0, 1e9, np.inf], 0, **link, n_known_slots=12, noise_dof=600)
    np.testing.assert_allclose(found, [0.5, 0.5, 0, 0], atol=0.02)


@pytest.mark.parametrize(
    ("model", "fading"), [("paper", "rayleigh"), ("exact", "rayleigh"), ("exact", "none")]
)
def test_required_snr_inverts_the_curve(model, fading):
    link, bers = {"sf": 7, "n_tx": 2, "n_rx": 2, "csi": Csi("ls")}, [[0.4, 1e-3], [1e-9, 1e-15]]
    snrs_db = theory.required_snr_db(bers, **link, fading=Fading.parse(fading), model=model)
    if model == "paper":
        found = theory.paper_ber(snrs_db, **link)
    else:
        found = theory.exact_ber(snrs_db, **link, fading=Fading.parse(fading))
    np.testing.assert_allclose(found, bers, rtol=1e-3)


def test_required_snr_is_infinite_out_of_reach():
    found = theory.required_snr_db([0, 1e-3, 0.5, 1], sf=9, n_tx=2, n_rx=1, csi=FIXED_ERROR)
    assert found.tolist() == [np.inf, np.inf, -np.inf, -np.inf]


def test_least_squares_costs_more_than_ceem_2():
    perfect, ceem2, ls = (
        theory.required_snr_db(1e-3, sf=7, n_tx=2, n_rx=2, csi=Csi(kind))
        for kind in ("perfect", "ceem2", "ls")
    )
    assert (ceem2 - perfect, ls - perfect) == pytest.approx((0.16, 0.31), abs=0.01)


@pytest.mark.parametrize(
    ("n_tx", "n_rx", "csi", "detector"),
    list(itertools.product([1, 2], [1, 2], ["ceem2", "ceem1:0.05"], ["paper", "coherent"])),
)
def test_the_curve_ends_on_its_asymptote_with_the_stated_slope(n_tx, n_rx, csi, detector):
    link = {"n_tx": n_tx, "n_rx": n_rx, "csi": Csi.parse(csi), "detector": detector}
    bers, order = theory.exact_ber([50, 60], sf=7, **link), theory.diversity_order(**link)
    assert np.log10(bers[0] / bers[1]) == pytest.approx(order, abs=0.01)
    np.testing.assert_allclose(theory.asymptotic_ber([50, 60], sf=7, **link), bers, rtol=0.02)
    floor = theory.error_floor(sf=7, **link)
    assert floor / bers[1] == pytest.approx(0 if order else 1, abs=0.02)


def test_a_rician_curve_ends_on_its_asymptote():
    link = {"sf": 7, "n_tx": 2, "n_rx": 2, "csi": Csi("ls"), "fading": Fading("rician", 3)}
    ratio = theory.asymptotic_ber(40, **link) / theory.exact_ber(40, **link)
    assert ratio == pytest.approx(1, abs=0.005)


@pytest.mark.parametrize(("n_tx", "n_rx", "variance"), [(2, 1, 0.05), (4, 4, 0.001)])
def test_the_papers_floor_is_the_limit_of_its_curve(n_tx, n_rx, variance):
    link = {"sf": 9, "n_tx": n_tx, "n_rx": n_rx, "csi": Csi("ceem1", variance)}
    floor = theory.error_floor(**link, model="paper")
    assert theory.paper_ber(150, **link) / floor == pytest.approx(1, abs=1e-4)


def test_the_papers_asymptote_is_that_of_coherent_binary_signalling():
    # One path: the mean of Q(sqrt(2 g X)) nears 1 / (4 g).
    found = theory.asymptotic_ber([20, 30], sf=7, n_tx=1, n_rx=1, model="paper")
    np.testing.assert_allclose(found, 64 / 127 / (4 * 128 * np.array([100, 1000])))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sf": 6}, "7 to 12"),
        ({"n_rx": 1.5}, "whole number"),
        ({"n_pilots": 0}, "1 or more"),
        ({"detector": "best"}, "paper or coherent"),
        ({"ber": np.nan}, "0 to 1"),
        ({"model": "tidy"}, "exact or paper"),
        ({"model": "paper", "fading": Fading("none")}, "use the exact model"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        theory.required_snr_db(**{"ber": 1e-3, "sf": 7, "n_tx": 2, "n_rx": 2} | change)


def test_a_bad_snr_or_channel_is_refused():
    with pytest.raises(ValueError, match="SNR must be within"):
        theory.exact_ber([0, np.nan], sf=7, n_tx=2, n_rx=2)
    with pytest.raises(ValueError, match="0 or more"):
        theory.conditional_ber(-1, 0, sf=7, n_tx=2, n_rx=2)
