"""The action of puff splitting against the Reynolds parameter r, with one value on each rank."""

import fem_instanton as fi
from fem_instanton.library import barkley

R_VALUES = [0.585, 0.59, 0.595, 0.6, 0.605, 0.61, 0.615, 0.62]


def split(r, comm):
    """Each case is a demo of its own, with a folder for its checkpoint and result."""
    folder = script.out / f"r={r:g}"
    result = fi.solve(
        script.problem(r=r, comm=comm),
        checkpoint=folder / "checkpoint.h5",
        checkpoint_interval=script.args.checkpoint_interval,
        resume=script.args.resume,
        progress=False,
        **script.options(),
    )
    if result.converged and result.reached:
        result.save(folder / "result.h5")
    if comm.rank == 0:
        print(f"r = {r:g}: {result.verdict}", flush=True)
    return result


with fi.Script(barkley, flags={"r": R_VALUES}, name="barkley_study") as script:
    study = fi.study(split, script.args.r, name="r")
    script.say(study)
    script.report(**study.summary())
    script.draw(study.plot, "barkley_study.png")
