"""The control problem of thelaziasis-burden by multiple shooting, with controls that change every half day."""

import casadi as ca
import numpy as np

STEPS, DAYS = 730, 365
START = np.array([224900, 40, 60, 970, 2, 8, 20, 0.0])
SCALE = np.array([225000, 100, 100, 1000, 10, 10, 10, 10.0])

x, u = ca.SX.sym("x", 8), ca.SX.sym("u", 3)
S_f, L_f, I_f, S_c, L_c, light, heavy, treated = ca.vertsplit(x * SCALE)
fly, cow = 1 / 45 + u[0], 1 / 1080
to_flies, to_cattle, worsening = 1e-6 * (light + heavy) * S_f, 1e-6 * I_f * S_c, 1e-8 * I_f * light
change = ca.vertcat(
    5000 - to_flies - fly * S_f,
    to_flies - (1 / 14 + fly) * L_f,
    L_f / 14 - fly * I_f,
    1000 * cow - to_cattle - cow * S_c + u[2] * heavy + 0.025 * treated,
    to_cattle - (1 / 35 + cow) * L_c,
    0.7 * L_c / 35 - worsening - (cow + u[1]) * light,
    0.3 * L_c / 35 + worsening - (cow + u[2]) * heavy,
    u[1] * light - (cow + 0.025) * treated,
)
dynamics = {"x": x, "p": u, "ode": change / SCALE, "quad": L_c + light + heavy + 1000 * ca.sumsqr(u)}
step = ca.integrator("step", "rk", dynamics, 0, DAYS / STEPS, {"number_of_finite_elements": 1, "simplify": True})

problem = ca.Opti()
states, controls = problem.variable(8, STEPS + 1), problem.variable(3, STEPS)
stepped = step.map(STEPS)(x0=states[:, :-1], p=controls)
problem.minimize(ca.sum2(stepped["qf"]))
problem.subject_to([states[:, 0] == START / SCALE, states[:, 1:] == stepped["xf"], problem.bounded(0, controls, 1)])
problem.set_initial(states, np.tile(START / SCALE, (STEPS + 1, 1)).T)
problem.solver("ipopt", {"print_time": False}, {"print_level": 0})
print(problem.solve().value(problem.f))
