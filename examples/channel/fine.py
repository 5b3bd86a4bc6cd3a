"""Veros's own basic channel: a gyre and a circumpolar current, on 30 × 42 × 15 cells."""

from veros import veros_routine
from veros.setups import acc_basic


class Channel(acc_basic.ACCBasicSetup):
    @veros_routine
    def set_diagnostics(self, state):
        if not state.settings.restart_input_filename:  # The spin-up's snapshot has the grid.
            state.diagnostics["snapshot"].output_frequency = state.settings.runlen
