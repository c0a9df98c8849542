"""A catalogue's page: what it holds, and how it works in a browser."""

import base64
import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.table import QTable, vstack
from bs4 import BeautifulSoup

from kalkayotl import ClusterDistance, fit_catalog, simulate_cluster
from kalkayotl.cli import main
from kalkayotl.exceptions import KalkayotlWarning
from kalkayotl.hyperpriors import Normal
from kalkayotl.priors import Gaussian, Plummer3D
from kalkayotl.velocities import Isotropic

HERE = {"workers": 1, "progress": False}
MARKUP = "-</script><img src=x onerror=alert(1)> $style's"
TRUTH = {"NGC 10": (900, 8.9), "NGC 9": (400, 8.2), MARKUP: (600, 9.4)}


def content(path, identifier="catalogue"):
    return json.loads(BeautifulSoup(path.read_bytes(), "lxml").find(id=identifier).string)


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """The output folder of the command, for three clusters and one that cannot be fitted."""
    folder, parts = tmp_path_factory.mktemp("survey"), []
    for seed, (name, (distance, log_age)) in enumerate([*TRUTH.items(), ("empty", (500, 8))]):
        part = simulate_cluster(
            Plummer3D(distance, 2.5),
            150,
            velocity=Isotropic([5, 20, -10], 0.5),
            isochrones="parsec",
            log_age=log_age,
            extinction=0.2,
            magnitude_limit=18,
            seed=seed,
        )
        part["Name"] = name
        parts.append(part)
    parts[-1]["parallax"][:] = np.nan
    vstack(parts, metadata_conflicts="silent").write(folder / "all stars.ecsv")
    (folder / "known.csv").write_text("name,feh,e_feh\nngc9,-0.05,0.03\n")
    flags = ["--by", "Name", "--isochrones", "parsec", "--known", str(folder / "known.csv")]
    flags += ["--zero-point", "-17uas", "--metallicity", "Normal(0, 0.2)", "--workers", "1", "-q"]
    assert main(["catalog", str(folder / "all stars.ecsv"), *flags, "-o", str(folder / "out")]) == 0
    return folder / "out"


def small_catalogue():
    parts = [simulate_cluster(Gaussian(300 * n, 5), 30, seed=n) for n in (1, 2)]
    for part, name in zip(parts, "ab", strict=True):
        part["cluster"] = name
    return vstack(parts, metadata_conflicts="silent")


def test_a_row_has_the_results_and_its_command_repeats_them(survey, tmp_path, monkeypatch):
    clusters = {row["Name"]: row for row in QTable.read(survey / "clusters.ecsv")}
    rows = {row["name"]: row for row in content(survey / "report.html")["rows"]}
    assert rows["empty"]["status"] == "failed"
    monkeypatch.chdir(tmp_path)
    for name in ("NGC 9", MARKUP):
        distance, log_age = TRUTH[name]
        assert rows[name]["numbers"]["distance"] == pytest.approx(distance, rel=0.03)
        assert rows[name]["numbers"]["log_age"] == pytest.approx(log_age, abs=0.3)
        _, *words = shlex.split(rows[name]["command"])
        assert main([*words, "-q", "--plot-format", "none"]) == 0
        alone = QTable.read(Path(words[-1], "paper_table.ecsv"))[0]
        for column in ("distance", "log_age", "metallicity", "total_mass"):
            assert float(alone[column] / clusters[name][column]) == pytest.approx(1, rel=1e-6)
    assert clusters["NGC 9"]["metallicity_error"] < 0.04 < clusters[MARKUP]["metallicity_error"]


def test_a_picture_has_the_stars_where_they_are(survey):
    number = [row["name"] for row in content(survey / "report.html")["rows"]].index("NGC 10")
    pictures = content(survey / "report.html", f"pictures-{number}")
    stars = QTable.read(survey.parent / "all stars.ecsv")
    stars = stars[stars["Name"] == "NGC 10"]
    for kind, columns in {"sky": ("ra", "dec"), "motions": ("pmra", "pmdec")}.items():
        (layer,) = (each for each in pictures[kind]["layers"] if each["label"] == "members")
        places = np.frombuffer(base64.b64decode(layer["points"]), np.uint8).reshape(-1, 2).T
        for axis, column, place in zip("xy", columns, places, strict=True):
            ends = pictures[kind][axis]["ends"]
            middle = np.interp(np.median(place), (0, 255), ends)
            assert abs(middle - np.median(stars[column].value)) < 0.02 * np.ptp(ends)
    assert pictures["diagram"]["layers"][-1]["label"] == "PARSEC"


def test_python_gets_a_call_and_a_resumed_run_keeps_its_pictures(tmp_path, request):
    table = small_catalogue()
    prior = {"a": "gaussian", "b": Gaussian(location=Normal(600, 60))}
    clusters = fit_catalog(table, prior=prior, error_scale=1.1, output=tmp_path, **HERE)
    for row, distance in zip(
        content(tmp_path / "report.html")["rows"], clusters["distance"], strict=True
    ):
        names = {"ClusterDistance": ClusterDistance, "table": table, "prior": prior}
        exec(row["command"], names)
        assert float(names["fit"].distance / distance) == pytest.approx(1, rel=1e-6)

    first = (tmp_path / "report.html").read_bytes()
    assert set(content(tmp_path / "report.html", "pictures-1")) == {"sky"}
    (tmp_path / "report.html").unlink()
    fitted = request.getfixturevalue("fits_run")
    fit_catalog(table, prior=prior, error_scale=1.1, output=tmp_path, **HERE)
    assert not fitted
    assert (tmp_path / "report.html").read_bytes() == first


def test_the_page_replaces_only_its_like_and_is_no_cluster(tmp_path, fits_run):
    (tmp_path / "report.html").write_text("my own")
    for _ in range(2):
        fit_catalog(small_catalogue(), output=tmp_path, **HERE)
    assert (tmp_path / "report.html").read_text() == "my own"
    assert sorted(path.name for path in tmp_path.glob("*.html")) == ["report-2.html", "report.html"]

    (tmp_path / "report.html").unlink()
    small_catalogue()[:30].write(tmp_path / "a.ecsv")
    assert fit_catalog(tmp_path, output=tmp_path, **HERE)["cluster"].tolist() == ["a"]


def test_a_run_that_fits_nothing_leaves_the_page(tmp_path):
    fit_catalog(small_catalogue(), prior="gaussian", output=tmp_path, **HERE)
    before = (tmp_path / "report.html").read_bytes()
    with pytest.warns(KalkayotlWarning, match="2 of 2 clusters failed"):
        fit_catalog(small_catalogue(), prior="gaussian", draws=-1, output=tmp_path, **HERE)
    assert (tmp_path / "report.html").read_bytes() == before


@pytest.fixture
def tab(survey):
    """The page in Chromium. It may neither complain nor ask for anything."""
    playwright = pytest.importorskip("playwright.sync_api", reason="`tox -e browser` has it")
    program = shutil.which("chromium") or shutil.which("google-chrome")
    assert program, "These tests need chromium or google-chrome on the PATH."
    address, complaints, requests = (survey / "report.html").as_uri(), [], []
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program)
        page = browser.new_page(viewport={"width": 1400, "height": 900})
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda what: complaints.append(str(what)))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        yield page
        browser.close()
    assert complaints == []
    assert requests == [address]


def listed(tab):
    return tab.locator("tbody th").all_inner_texts()


def test_in_a_browser_rows_are_sorted_filtered_and_searched(tab):
    statuses = tab.locator("tbody .verdict span").all_inner_texts()
    assert statuses == sorted(statuses, key=lambda status: status == "ok") != ["ok"] * 4
    tab.get_by_role("button", name="Distance").click()
    assert listed(tab) == ["NGC 9", MARKUP, "NGC 10", "empty"]
    tab.get_by_role("button", name="Distance").click()
    assert listed(tab) == ["NGC 10", MARKUP, "NGC 9", "empty"]
    assert tab.locator("img").count() == 0

    tab.fill("#search", "ngc_1")
    assert listed(tab) == ["NGC 10"]
    tab.fill("#search", "")
    tab.select_option("#status", "failed")
    assert listed(tab) == ["empty"]
    tab.select_option("#status", "")
    tab.select_option("#quantity", "log_age")
    tab.fill("#least", "8.6")
    assert listed(tab) == ["NGC 10", MARKUP]
    assert "2 of 2" in tab.locator("#ages + figcaption").inner_text()


def test_in_a_browser_the_keyboard_opens_a_row_with_its_pictures(tab):
    tab.get_by_role("button", name="Cluster", exact=True).press("Enter")
    assert listed(tab) == [MARKUP, "empty", "NGC 9", "NGC 10"]
    tab.locator("tbody button").first.focus()
    for key in ("ArrowDown", "Enter", "ArrowRight"):
        tab.keyboard.press(key)
    assert tab.locator("#name").inner_text() == "NGC 9"
    assert "--metallicity 'Normal(-0.05, 0.03)'" in tab.locator("pre").inner_text()
    blue = """canvas => {
        const bytes = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
        return bytes.filter((value, n) => n % 4 == 2 && value > bytes[n - 2] + 100).length;
    }"""
    counts = [each.evaluate(blue) for each in tab.locator("dialog figure > canvas").all()]
    assert len(counts) == 3
    assert min(counts) > 200
    tab.keyboard.press("Escape")
    tab.wait_for_selector("tbody tr:nth-child(3) button:focus")
