"""A feeder's nominal voltage and band."""

import math
from collections import Counter

from gridlace.importers.conversion.zones import Zone
from gridlace.importers.model import USUAL_BAND_PU, Network, VoltageLimit
from gridlace.importers.options import ImportOptions
from gridlace.importers.report import RefusedError, Report, named

# The nominal voltages of public supplies, phase to neutral. One of 240 V lies in the band of 230 V.
_STANDARD_V = (100, 110, 120, 127, 220, 230, 277, 347, 400, 577)
# Lets 400 V between lines pass for 230 V.
_ROUNDING = 0.005
_NARROWEST_USUAL_PU = 0.08
# ANSI C84.1, Range A, at the service: 114 to 126 V, and so in proportion.
_ANSI_BAND_PU = 0.95, 1.05
# To neutral, or to the centre of a delta: 120/240 and 208Y/120, 240 delta, 480Y/277, 600Y/347.
_ANSI_V = (120, 240 / 3**0.5, 480 / 3**0.5, 600 / 3**0.5)
# A model may stand one winding of such a voltage in for a service between two conductors.
_ANSI_TWO_WIRE_V = (208, 240, 480)
_ANSI_HZ = 60
_BAND_FLAGS = "--voltage-min-pu, --voltage-max-pu"
# A load rated further than this from its supply has a careless kV, such as a default.
_PLAUSIBLE_VOLTAGE_SHARE = 0.12


def voltage_fields(
    network: Network, zone: Zone, options: ImportOptions, report: Report, flags: str | None = None
) -> dict[str, float]:
    """`flags` are those that set this zone's band, if they are not the usual ones."""
    band_flags, flags = flags or _BAND_FLAGS, flags or f"--nominal-voltage-v, {_BAND_FLAGS}"
    rated_v = _rated_voltage_v(network, zone)
    nominal_v = round(options.nominal_voltage_v or rated_v, 4)
    is_chosen = bool(options.voltage_min_pu and options.voltage_max_pu)
    own = None if is_chosen else _tightest_band_v(network, zone, rated_v, band_flags, report)
    # The model's limits are in volts, whatever they are now measured against.
    low_pu, high_pu = [round(volts / nominal_v, 6) for volts in own] if own else USUAL_BAND_PU
    if (ansi_v := _ansi_voltage_v(network, zone, nominal_v)) and not is_chosen:
        low_pu, high_pu = max(low_pu, _ANSI_BAND_PU[0]), min(high_pu, _ANSI_BAND_PU[1])
        report.add("assumed", f"a {ansi_v:.0f} V service keeps to Range A of ANSI C84.1")
    low_pu, high_pu = options.voltage_min_pu or low_pu, options.voltage_max_pu or high_pu
    band = (
        f"voltage band {low_pu:g} to {high_pu:g} pu of {nominal_v:.1f} V, so "
        f"{low_pu * nominal_v:.1f} to {high_pu * nominal_v:.1f} V"
    )
    if own or is_chosen:
        report.add("kept", band)
    else:
        report.add("assumed", f"{band} ({flags})")
    if low_pu >= high_pu and own:
        buses = [each.bus for each in limits_of(network, zone) if each.low_pu >= each.high_pu]
        where = f" at {named(buses)}" if buses else ""
        raise RefusedError(f"the voltage limits leave no band{where}; give one with {flags}")
    if not _is_usual(low_pu * nominal_v, high_pu * nominal_v, zone, ansi_v):
        volts = f"{low_pu * nominal_v:.1f} to {high_pu * nominal_v:.1f} V"
        remark = f"{volts} is not a usual voltage band, and envelopes will use all of it"
        example = (
            ", such as --nominal-voltage-v 230 for 207 to 253 V" if 200 < nominal_v < 265 else ""
        )
        report.add("warning", f"{remark}; set it with {flags}{'' if own else example}")
    return {
        "nominal_phase_voltage_v": nominal_v,
        "voltage_min_pu": low_pu,
        "voltage_max_pu": high_pu,
    }


def limits_v(limits: list[VoltageLimit], rated_v: float) -> dict[str, tuple[float, float]]:
    """The tightest for each bus."""
    bands_v: dict[str, tuple[float, float]] = {}
    for bus, low_pu, high_pu, base_v in limits:
        low_v, high_v = bands_v.get(bus, (0, math.inf))
        base_v = base_v or rated_v
        bands_v[bus] = max(low_v, low_pu * base_v), min(high_v, high_pu * base_v)
    return bands_v


def _ansi_voltage_v(network: Network, zone: Zone, volts: float) -> float | None:
    """The North American service voltage that this is, if any.

    240 V is also Australia's, whose models are often left at OpenDSS's 60 Hz, so it counts only
    for windings that are rated at just that, which no 415 V star's are.
    """
    is_two_wire = bool(zone.transformers) and network.hertz == _ANSI_HZ
    rated_v = zone.rated_voltage_v
    two_wire_v = [each for each in _ANSI_TWO_WIRE_V if is_two_wire and math.isclose(each, rated_v)]
    return next((e for e in (*_ANSI_V, *two_wire_v) if abs(volts / e - 1) < _ROUNDING), None)


def _is_usual(low_v: float, high_v: float, zone: Zone, ansi_v: float | None) -> bool:
    """Within a tenth of a standard voltage, and not much narrower than any grid code asks."""
    low_pu, high_pu = USUAL_BAND_PU
    standards_v = _STANDARD_V if zone.is_low_voltage else [zone.rated_voltage_v]
    return any(
        low_pu * (1 - _ROUNDING) <= low_v / volts
        and high_v / volts <= high_pu * (1 + _ROUNDING)
        and (high_v - low_v) / volts >= _NARROWEST_USUAL_PU
        for volts in ([ansi_v] if ansi_v else standards_v)
    )


def limits_of(network: Network, zone: Zone) -> list[VoltageLimit]:
    """A source holds its own bus, where a limit only pins the set point."""
    buses = set(zone.buses) - {each.bus for each in zone.supplies if not each.impedance_ohm}
    return [each for each in network.voltage_limits if each.bus in buses]


def _rated_voltage_v(network: Network, zone: Zone) -> float:
    """The buses' rating, else the loads': a 250 V winding usually serves 230 V customers."""
    if zone.head_bus in network.rated_voltage_v:
        return network.rated_voltage_v[zone.head_bus]
    # Appliances there are rated below the service, as a 460 V motor is.
    if ansi_v := _ansi_voltage_v(network, zone, zone.rated_voltage_v):
        return ansi_v
    ratings_v = Counter(
        each.rated_voltage_v
        for each in zone.devices
        if each.rated_voltage_v
        and abs(each.rated_voltage_v / zone.rated_voltage_v - 1) < _PLAUSIBLE_VOLTAGE_SHARE
    )
    return ratings_v.most_common(1)[0][0] if ratings_v else zone.rated_voltage_v


def _tightest_band_v(
    network: Network, zone: Zone, rated_v: float, flags: str, report: Report
) -> tuple[float, float] | None:
    """A feeder has one band, where a model may have one for each bus."""
    if not (bands_v := limits_v(limits_of(network, zone), rated_v)):
        return None
    counts = Counter(bands_v.values())
    unlimited_count = len(zone.buses) - len(zone.supplies) - len(bands_v)
    counts[USUAL_BAND_PU[0] * rated_v, USUAL_BAND_PU[1] * rated_v] += unlimited_count
    usual_low_v, usual_high_v = max(counts, key=lambda band: (counts[band], band[1] - band[0]))
    remark = (
        "some buses have tighter limits than the rest, which now hold for all; "
        f"{flags} replace them"
    )
    for bus, (low_v, high_v) in bands_v.items():
        if low_v > usual_low_v or high_v < usual_high_v:
            report.add("warning", remark, bus)
    lows_v, highs_v = zip(*bands_v.values(), strict=True)
    return max(lows_v), min(highs_v)
