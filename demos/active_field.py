"""A global feedback makes one barrier of a Ginzburg–Landau field ten times the other.

The field lives on a ring of length 1, and every point of it feels the whole field's intensity:

    u_t = D u_xx + u − u³ + activity ∫ u² dx + √(2ε) η

`fi.integral` states that term. It has no potential, so the barrier is no difference of energies,
and the path up is not the way down reversed. The model is Zakine and Vanden-Eijnden's. The
data of Heller and Limmer (arXiv:2403.18794), on 65 points, give the action 0.04943 from the lower
state, and the rate 4.65e-4 at ε = 0.005. From the upper state (--start 1.2 --end -1) it is 0.4976.
"""

import fem_instanton as fi  # before dolfinx, as it loads MPI

# isort: split
import ufl
from dolfinx import fem


def active_field(activity=0.5, diffusivity=0.01, cells=32, start=-1.0, end=1.2, tolerance=2e-3):
    """A field with a global feedback goes from the steady state near `start` to that near `end`."""
    domain = fi.interval(0, 1, cells=cells, periodic=True)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2))
    u, v, dx = fem.Function(space), ufl.TestFunction(space), domain.dx
    activity, diffusivity = (fem.Constant(domain.mesh, float(c)) for c in (activity, diffusivity))
    reaction = u - u**3 + activity * fi.integral(u**2 * dx)
    return fi.Model(
        u,
        drift=(reaction * v - diffusivity * u.dx(0) * v.dx(0)) * dx,
        forcing=2**0.5 * fi.white_noise(domain) * v * dx,
    )


if __name__ == "__main__":
    with fi.Script(active_field, flags={"epsilon": 0.005}) as script:
        model, args = active_field(**script.parameters), script.args
        result = script.transition(model, start=args.start, end=args.end, tolerance=args.tolerance)
        script.draw(result.plot, "active_field.png")
        law = fi.rate(model, result, epsilon=args.epsilon, tolerance=0.05)
        rate = 1 / law.mean_time(args.epsilon)
        script.say(f"{law}\nAt ε = {args.epsilon:g}, the rate is {rate:.3g}.")
        script.report(rate=rate)
