"""The two figures about the links: which were hit when, and which the master suspected."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib.patches import StepPatch
from matplotlib.text import Text

import byzantine_sim as bs
from byzantine_sim.report import canvas, write_report
from byzantine_sim.report.suspected_links import bars, suspected_links
from byzantine_sim.report.timeline import timeline
from byzantine_sim.storage.suspects import suspicion
from byzantine_sim.studies.comparison import groups

DROPS = {"link__scope": "message", "link__p": 0.3, "link__attack": "drop"}


def heights(ax):
    """The dark bars of a panel: those of the hits, and those of the suspicion."""
    dark = [each for each in ax.patches if isinstance(each, StepPatch) and each.get_alpha() == 1]
    return [each.get_data().values[::2] for each in dark]


def titles(picture):
    return [title for ax in picture.figure.axes if (title := ax.get_title("left"))]


def names(picture):
    return [strip.get_suptitle().removesuffix(", seed 0") for strip in picture.figure.subfigs]


def texts(picture):
    return [text.get_text() for text in picture.figure.findobj(Text)]


def test_the_bars_and_the_title_agree_with_the_ground_truth(tiny):
    result = tiny(workers__groups=2, link__loss=0.2, **DROPS)
    truth = result.trials[0].truth
    hit, lost = truth["hits"] > 0, truth["links"] & bs.Flag.LOST > 0
    picture = suspected_links(groups(result))
    links, by_group = picture.figure.axes
    shares = np.array([hit.mean(axis=0), lost.mean(axis=0)])
    np.testing.assert_allclose(heights(links), shares)
    np.testing.assert_allclose(heights(by_group), shares.reshape(2, 2, 2).mean(axis=2))
    assert titles(picture)[0].endswith(f"100% of hits caught, {lost[~hit].mean():.1%} false alarms")


def test_the_section_is_there_only_if_an_attacked_trial_suspected_a_link(tiny, tmp_path):
    result = tiny(out=tmp_path, **DROPS)
    assert "Which links look attacked" in write_report(result).read_text(encoding="utf-8")
    assert (tmp_path / "figures" / "suspicion.png").exists()
    assert suspected_links(groups(tiny(link__p=0, link__loss=0.5))) is None
    assert suspected_links(groups(tiny(link__p=0.5))) is None  # the mean suspects no forgery


def test_a_folder_of_an_older_version_has_no_suspicion_and_no_kinds_of_hits(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "storage" / "format-1", tmp_path / "old")
    every = groups(bs.load(folder))
    assert suspected_links(every) is None
    assert all(title.endswith("messages corrupted") for title in titles(timeline(every)))


def test_defences_that_judge_messages_come_first_whatever_their_cases_are_called(tiny):
    cases = [{"name": f"lossy {i}", "link.loss": 0.1 + i / 20, "link.delay": 1} for i in range(8)]
    cases[1] = {"name": "first", "server.aggregate": ["track", "mean"]}
    cases[6] = {"name": "second", "server.aggregate": "cge", "server.f": 1}
    forgeries = {"link__scope": "message", "link__attack": {"name": "away", "norm": 1e8}}
    picture = suspected_links(groups(tiny({"case": cases}, **forgeries)))
    assert names(picture) == ["lossy 0", "first", "lossy 3", "second", "lossy 7"]
    assert "Of the 8 settings that remain, 5 are drawn" in picture.caption


def test_the_picks_from_a_tournament_are_not_all_of_one_defence(tiny):
    attacks = [{"name": "away", "norm": 10.0**power} for power in range(4, 9)]
    sweep = {"link.attack": attacks, "server.aggregate": ["cge", "multi-krum"]}
    every = groups(tiny(sweep, workers__count=5, server__f=1, link__scope="message"))[:9]
    assert sum("cge" in name for name in names(suspected_links(every))) == 3


def test_pooled_bars_leave_out_the_workers_that_were_never_asked():
    pooled = bars(np.array([0.2, np.nan, 0.6, np.nan, np.nan, np.nan, 1.0]), 3)
    assert pooled.edges.tolist() == [0, 3, 6, 7]
    np.testing.assert_allclose([pooled.mean, pooled.greatest], [[0.4, np.nan, 1], [0.6, np.nan, 1]])


def test_one_hit_link_among_100_000_can_be_seen_and_no_share_is_rounded_away(
    tiny, hostile, recwarn
):
    [group] = groups(tiny({"case": [{"name": hostile[1]}]}, **DROPS))
    asked, hit = np.full(100_000, 10_000), np.zeros(100_000, int)
    asked[:2000], hit[77_777] = 0, 10_000
    caught, suspected = hit.clip(max=9999), hit.clip(max=9999)
    suspected[5000] = 1
    tally = {"asked": asked, "hit": hit, "suspected": suspected, "caught": caught}
    group.trials[0].suspicion = suspicion(tally, [])
    picture = suspected_links([group])
    canvas.render(picture.figure, dpi=30)
    [ax] = picture.figure.axes
    assert len(ax.patches) == 5  # four series, and one stretch that was never asked
    assert ax.get_ylim() == (0, 1)
    assert titles(picture) == [
        "links: AUC 1.000, over 99.9% of hits caught, under 0.1% false alarms"
    ]
    assert {"never asked", "workers, 2,000 to a bar"} <= set(texts(picture))
    assert names(picture) == [hostile[1]]
    assert not recwarn.list


def test_the_timeline_counts_the_kinds_of_hits_unless_all_are_forged(tiny):
    def mixed(view):
        view.drop([0])
        view.hold([1], rounds=2)
        return -view.gradient

    [title] = titles(timeline(groups(tiny(link__p=1.0, link__attack=mixed))))
    assert title.endswith("160 of 160 messages corrupted\nof these, 80 forged, 40 dropped, 40 held")
    assert titles(timeline(groups(tiny(link__p=1.0)))) == ["seed 0: 160 of 160 messages corrupted"]


@pytest.mark.parametrize(
    ("sweep", "shown"),
    [
        ({"link.scope": ["rotating", "longest"]}, 2),
        ({"server.aggregate": ["mean", "median"]}, 1),
    ],
)
def test_the_timeline_tells_equally_many_hits_apart_by_where_they_fell(tiny, sweep, shown):
    every = groups(tiny(sweep, link__p=0.25, link__budget={"per_round": 1}))
    assert every[0].trials[0].messages["corrupted"] == every[1].trials[0].messages["corrupted"]
    assert len(titles(timeline(every))) == shown


def test_the_timeline_says_why_repeated_messages_have_no_count_of_overruns(tiny):
    picture = timeline(groups(tiny(server__repeat=5)))
    assert "not counted: what the rule gets is made of several rounds' messages" in texts(picture)
