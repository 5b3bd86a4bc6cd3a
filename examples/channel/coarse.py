"""The same channel on 15 × 21 × 15 cells, with steps twice as long."""

from veros import veros_routine
from veros.core.operators import at, update
from veros.setups import acc_basic


class Channel(acc_basic.ACCBasicSetup):
    @veros_routine
    def set_parameter(self, state):
        super().set_parameter(state)
        settings = state.settings
        settings.nx, settings.ny = 15, 21
        settings.dt_tracer *= 2
        settings.A_h *= 4

    @veros_routine
    def set_grid(self, state):
        super().set_grid(state)
        state.variables.dxt = update(state.variables.dxt, at[...], 4.0)
        state.variables.dyt = update(state.variables.dyt, at[...], 4.0)

    @veros_routine
    def set_diagnostics(self, state):
        if not state.settings.restart_input_filename:
            state.diagnostics["snapshot"].output_frequency = state.settings.runlen
