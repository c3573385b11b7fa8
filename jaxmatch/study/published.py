"""The figures of Cheng, Chen and Wang, arXiv:2504.14951. They are for the authors' own circuit."""

from typing import NamedTuple


class Outcome(NamedTuple):
    """Of the tuned |Γ| over 9000 scenarios, and the mean evaluations."""

    compliance: float
    mean: float
    median: float
    sd: float
    evaluations: float | None


OUTCOMES = {
    "grid": Outcome(0.9576, 0.03062, 0.00314, 0.10214, None),
    "sapso": Outcome(0.9592, 0.03097, 0.00403, 0.10099, 2097),
    "adam": Outcome(0.9342, 0.06531, 0.00648, 0.20491, 285),
    "ims": Outcome(0.9500, 0.03717, 0.00323, 0.12107, 2),
    "ideal": Outcome(0.0097, 0.90261, 0.97546, 0.16649, None),
}

# Seconds for 9000 scenarios, with four GPUs. SAPSO's 106.5 hours were for 30 runs.
SECONDS = {"sapso": 106.5 * 3600 / 30, "adam": 2.37 * 3600, "ims": 0.00144}

# Compliance by solver and the reading's σ.
NOISY_COMPLIANCE = {
    "sapso": {0.0: 0.9592, 2e-4: 0.9444, 4e-4: 0.9244},
    "adam": {0.0: 0.9342, 2e-4: 0.9123, 4e-4: 0.9064},
    "ims": {0.0: 0.9500, 2e-4: 0.9344, 4e-4: 0.9155},
}

# For S11, S12, S21 and S22, real then imaginary; and last, overall.
MAE = (7.2e-5, 1.0e-4, 5.3e-5, 5.6e-5, 5.3e-5, 5.6e-5, 9.2e-5, 7.6e-5, 6.98e-5)
MRE = (1.2e-4, 8.4e-4, 3.2e-3, 3.9e-4, 3.19e-3, 3.8e-4, 1.63e-3, 1.2e-4, 1.23e-3)

# Training and validation MSE. IMS-Net's is in pF²: its 0.052 and 0.051 are for labels times ten.
LOSSES = {"RECBM-Net": (1.5e-8, 9.1e-9), "IMS-Net": (5.2e-4, 5.1e-4)}
MEASURED_STATES = 501 * 501


class Cost(NamedTuple):
    """Of one match. The two estimates are ranges, in ms."""

    parameters: int
    storage_mb: float
    gflops: float
    peak_mb: float
    raspberry_pi_ms: tuple[float, float]
    jetson_nano_ms: tuple[float, float]


COSTS = {
    "sapso": Cost(1_396_296, 5.58, 5.8448, 587.35, (186.1, 279.2), (49.5, 74.3)),
    "adam": Cost(1_396_296, 5.58, 0.7943, 792.62, (25.3, 37.9), (6.7, 10.1)),
    "ims": Cost(2_792_202, 11.16, 0.0055, 362.09, (0.175, 0.262), (0.046, 0.069)),
}

# The rates that the paper's estimates imply, before its factor of 2 to 3 for overhead.
BOARD_GFLOPS = {"Raspberry Pi 5": 62.8, "Jetson Nano": 236.0}
OVERHEAD = (2, 3)
