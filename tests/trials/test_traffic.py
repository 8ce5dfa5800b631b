"""The steady-motion trials, small. `scripts/soak motion watching` runs them at full size."""

from quadpeer.protocol.moving import journey
from tests.trials.mixed import traffic
from tests.trials.oracle.report import Wrong


def test_answers_stay_complete_and_exact_while_all_move():
    report, rate = traffic.all_moving(seed=1, peers=32, periods=8)
    assert (report.violations, report.counts["answers incomplete"]) == ([], 0)
    assert report.counts["answers"] == 160 and rate <= 25


def test_the_trial_fails_if_peers_stray_beyond_the_slack(monkeypatch):
    monkeypatch.setattr(journey, "_holds", lambda *_: True)
    monkeypatch.setattr(journey, "_is_wearing_out", lambda *_: False)
    monkeypatch.setattr(traffic, "_STEP", traffic.SLACK)
    report, _ = traffic.all_moving(seed=1, peers=32, periods=8)
    assert Wrong.SHORT in {violation.kind for violation in report.violations}


def test_a_watcher_hears_of_each_change_in_time():
    run = traffic.watching(seed=1, peers=96, changes=8)
    assert run.is_exact and run.idle_messages <= 10
    assert max(run.delays.pop("crash", [0])) <= 5
    assert max(map(max, run.delays.values())) <= 1
