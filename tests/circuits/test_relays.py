import jax.numpy as jnp
import numpy as np

import jaxmatch as jm
from jaxmatch.circuits import Capacitor, Resistor, Tunable, ladder, shunt


def test_a_long_bank_of_relays_neither_overflows_nor_underflows():
    def relay(number):
        control = jm.Control(f"K{number}", 0, 1, levels=(0, 1))
        return Resistor(Tunable(control, lambda closed: jnp.where(closed > 0.5, 0.05, 1e7)))

    farads = np.linspace(5e-12, 50e-12, 12)
    bank = ladder([shunt(Capacitor(c), relay(k)) for k, c in enumerate(farads)], (3e6, 3e7))
    words = np.array([np.zeros(12), np.ones(12), np.arange(12) % 2])
    y = 50 * np.sum(1 / (np.where(words, 0.05, 1e7) + 1 / (2j * np.pi * 7e6 * farads)), axis=1)
    np.testing.assert_allclose(bank.s_params(7e6, words)[:, 1, 0], 2 / (2 + y), atol=1e-5)
