"""The notebook, cell by cell in a Jupyter kernel of its own."""

import base64
import io
import json
from collections import defaultdict

import numpy as np
import pytest
from jupyter_client.manager import start_new_kernel
from PIL import Image
from scipy import linalg, optimize, special
from support import ROOT

NOTEBOOK = json.loads((ROOT / "demos" / "first_transition.ipynb").read_text("utf-8"))
CELLS = ["".join(cell["source"]) for cell in NOTEBOOK["cells"] if cell["cell_type"] == "code"]


@pytest.fixture
def kernel(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    manager, client = start_new_kernel(cwd=tmp_path)
    yield manager, client
    client.stop_channels()
    manager.shutdown_kernel(now=True)


def run(client, source, on_output=lambda kind: None):
    """The contents of a cell's outputs, by their kind."""
    outputs = defaultdict(list)

    def note(message):
        outputs[message["msg_type"]].append(message["content"])
        on_output(message["msg_type"])

    client.execute_interactive(source, output_hook=note, timeout=200)
    return outputs


def eyring_kramers(epsilon, length=5, points=2000):
    """The action and the mean time, from the elliptic saddle and finite differences."""
    m = optimize.brentq(lambda m: 2 * (1 + m) ** 0.5 * special.ellipk(m) - length, 0, 0.999)
    h = length / points
    x = (np.arange(points) + 0.5) * h - length / 2
    saddle = (2 * m / (1 + m)) ** 0.5 * special.ellipj(x / (1 + m) ** 0.5, m)[0]
    action = np.sum(np.diff(saddle) ** 2) / h + h * np.sum((1 - saddle**2) ** 2) / 2
    stiffness = np.r_[1, np.full(points - 2, 2), 1] / h**2
    top, well = (
        linalg.eigvalsh_tridiagonal(stiffness + 3 * u**2 - 1, np.full(points - 1, -1 / h**2))
        for u in (saddle, 1)
    )
    one_way = -top[0] / (2 * np.pi) * np.prod(well / np.abs(top)) ** 0.5
    return action, np.exp(action / epsilon) / (2 * one_way)


@pytest.mark.slow
def test_the_notebook_survives_an_interrupt_and_finds_the_mean_time(kernel):
    manager, client = kernel
    search = next(source for source in CELLS if "fi.transition(" in source)

    def interrupt(kind):
        if kind == "display_data":  # the first line of progress
            manager.interrupt_kernel()

    cells = {}
    for source in CELLS:
        if source == search:
            (error,) = run(client, source, interrupt)["error"]
            assert error["ename"] == "KeyboardInterrupt"
        cells[source] = outputs = run(client, source)
        assert not outputs["error"] and not outputs["stream"], outputs

    # One line of progress, which later ones replace, and then a table.
    assert len(cells[search]["display_data"]) == 1 and cells[search]["update_display_data"]
    (table,) = cells[search]["execute_result"]
    assert (
        table["data"]["text/html"].startswith("<table>") and "saddle" in table["data"]["text/html"]
    )

    shown = [output["data"] for outputs in cells.values() for output in outputs["display_data"]]
    figures = [base64.b64decode(data["image/png"]) for data in shown if "image/png" in data]
    assert [Image.open(io.BytesIO(figure)).width > 800 for figure in figures] == [True, True]

    (answer,) = run(client, "[result.action, law.mean_time(0.5)]")["execute_result"]
    action, time = json.loads(answer["data"]["text/plain"])
    assert action == pytest.approx(eyring_kramers(0.5)[0], rel=5e-3)
    assert time == pytest.approx(eyring_kramers(0.5)[1], rel=0.1)  # 24 cells add some 6 %
