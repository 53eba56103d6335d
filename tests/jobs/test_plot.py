import numpy as np
import pytest
from matplotlib.figure import Figure

from lidartools.fitters import FITTERS
from tests.flights import make_block, make_flight


@pytest.fixture
def drawn(cli, tmp_path, monkeypatch):
    """Run `plot`, and give the figure's panels and what is in them, by label."""
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))

    def run(*arguments):
        result = cli("plot", *arguments, "-o", tmp_path / "p.png")
        assert result.exit_code == 0, result.stderr
        parts = {}
        for artist in (artist for axes in figures[-1].axes for artist in axes.get_children()):
            parts.setdefault(artist.get_label(), []).append(artist)
        return figures[-1].axes, parts

    return run


@pytest.mark.parametrize("fitter", FITTERS.built_in)
def test_every_fitter_shows_samples_levels_echoes_and_residual(drawn, tmp_path, fitter):
    panels, parts = drawn(make_flight(tmp_path / "f.pls"), "--pulse", 7, "--fitter", fitter)
    samples = make_block()[7].returning[0].samples
    np.testing.assert_array_equal(parts["samples"][0].get_ydata(), samples)
    assert parts["baseline"][0].get_ydata()[0] == pytest.approx(10, abs=0.6)
    assert 12 < parts["noise level"][0].get_ydata()[0] < 17
    tops = [echo.get_paths()[0].vertices[:, 1].max() for echo in parts["echo"]]
    assert tops == pytest.approx([70, 160], rel=0.08)
    assert np.std(panels[1].lines[0].get_ydata()) < 2


def test_a_text_row_is_drawn_with_its_gap(drawn, tmp_path):
    rows = [pulse.returning[0].samples[:120].copy() for pulse in make_block()]
    rows[2][50:60] = 0
    np.savetxt(tmp_path / "w.csv", rows, "%d", ",")
    _, parts = drawn(tmp_path / "w.csv", "--pulse", 2, "--spacing", 0.5, "--missing", 0)
    assert [line.get_xdata()[0] for line in parts["samples"]] == [0, 30]


def test_a_pulse_with_no_return_is_drawn_with_a_warning(cli, tmp_path):
    z = np.where(np.arange(40) == 3, np.nan, 100)[:, None]
    flight = make_flight(tmp_path / "f.pls", z, 100)
    result = cli("plot", flight, "--pulse", 3, "-o", tmp_path / "p.png")
    assert "pulse 3 has no returning waveform" in result.stderr
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("pulse", "name", "cause"),
    [(40, "p.png", "pulses 0 to 39"), (-1, "p.png", "no pulse -1"), (0, "f.wvs", "end in .png")],
)
def test_a_wrong_pulse_or_name_is_refused(cli, tmp_path, pulse, name, cause):
    result = cli("plot", make_flight(tmp_path / "f.pls"), "--pulse", pulse, "-o", tmp_path / name)
    assert result.exit_code == 2
    assert cause in result.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["f.pls", "f.wvs"]
