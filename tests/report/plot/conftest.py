import matplotlib.pyplot as plt
import pytest


@pytest.fixture(autouse=True)
def _figures_render_and_are_never_shown(monkeypatch):
    monkeypatch.setattr(plt, "show", lambda *_, **__: pytest.fail("show was called"))
    yield
    try:
        for number in plt.get_fignums():
            plt.figure(number).draw_without_rendering()
    finally:
        plt.close("all")
