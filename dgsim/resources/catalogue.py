"""The PV modules and wind turbines that a study can name without defining them."""

from __future__ import annotations

from dgsim.inputs.study.sections import Module, Turbine

# Columns: name, W, NOCT C, Voc V, Isc A, Vmpp V, Impp A, then the coefficients of Voc in V/C and Isc in A/C.
_IN_VOLTS_AND_AMPS = (
    # Atwa et al. (2010), Table II. Module D is as printed, though its maximum power point is 82 W.
    ("atwa-a", 50, 43, 55.50, 1.80, 38.00, 1.32, -0.194, 0.00140),
    ("atwa-b", 53, 43, 21.70, 3.40, 17.40, 3.05, -0.088, 0.00150),
    ("atwa-c", 60, 43, 21.10, 3.80, 17.10, 3.50, -0.075, 0.00310),
    ("atwa-d", 75, 43, 21.98, 5.32, 17.32, 4.76, -0.0144, 0.00122),
    # Hung et al. (2014), Table V.
    ("hung-220", 220, 43, 36.96, 8.38, 28.36, 7.76, -0.1278, 0.00545),
)

# The same columns, but the coefficients are of Voc, Isc and power, in %/C.
_IN_PER_CENT = (
    # Illustrative: round figures for a monocrystalline module of the 2020s, not any maker's product.
    ("generic", 420, 45, 38.0, 14.0, 31.8, 13.2, -0.27, 0.045, -0.34),
    # Shawon et al. (2023), Table I. It gives no NOCT for the Maxeon 6, so 45 C is our assumption.
    ("shawon-maxeon6", 440, 45, None, None, None, None, None, None, -0.29),
    ("shawon-hiku6", 420, 41, 37.6, 14.17, 31.6, 13.31, -0.26, 0.05, -0.34),
    ("shawon-neonr", 380, 44, 42.9, 10.84, 37.4, 10.17, -0.24, 0.037, -0.30),
    ("shawon-evervolt", 370, 44, 44.1, 10.55, 37.4, 9.9, -0.24, 0.04, -0.26),
)


def _modules() -> dict[str, Module]:
    converted = (
        (name, watts, noct, voc, isc, vmpp, impp, 100 * kv / voc, 100 * ki / isc, None)
        for name, watts, noct, voc, isc, vmpp, impp, kv, ki in _IN_VOLTS_AND_AMPS
    )
    return {
        name: Module(
            name=name,
            rated_w=watts,
            noct_c=noct,
            voc_v=voc,
            isc_a=isc,
            vmpp_v=vmpp,
            impp_a=impp,
            voc_pct_per_c=kv,
            isc_pct_per_c=ki,
            power_pct_per_c=kp,
        )
        for name, watts, noct, voc, isc, vmpp, impp, kv, ki, kp in (*_IN_PER_CENT, *converted)
    }


MODULES: dict[str, Module] = _modules()

TURBINES: dict[str, Turbine] = {
    turbine.name: turbine
    for turbine in (
        # Illustrative: a pitch-regulated 2 MW machine with a rotor of about 100 m, not any maker's product.
        Turbine(
            name="generic",
            rated_kw=2000,
            curve="table",
            cut_in_m_s=3,
            rated_m_s=12,
            cut_out_m_s=25,
            hub_height_m=80,
            speeds_m_s=(3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 25),
            power_kw=(0, 110, 250, 450, 730, 1090, 1500, 1830, 1970, 2000, 2000),
        ),
        # Atwa et al. (2010), Table I. Neither paper gives a hub height.
        Turbine(name="atwa-1", rated_kw=850, cut_in_m_s=4, rated_m_s=16, cut_out_m_s=25),
        Turbine(name="atwa-2", rated_kw=1100, cut_in_m_s=4, rated_m_s=14, cut_out_m_s=24),
        Turbine(name="atwa-3", rated_kw=2000, cut_in_m_s=4, rated_m_s=15, cut_out_m_s=25),
        Turbine(name="atwa-4", rated_kw=3000, cut_in_m_s=4, rated_m_s=15, cut_out_m_s=25),
        # Meena et al. (2019), Table II.
        Turbine(name="meena-250", rated_kw=250, curve="cubic", cut_in_m_s=2.5, rated_m_s=7.5, cut_out_m_s=25),
    )
}
