"""Compiles every kernel into the cache: `python -m ied.study.warm_up`. An image does this as it is built."""

from ied.commission.inspection import survey
from ied.history.report import Reporter
from ied.live import loop
from ied.replay import replay
from ied.settings import load_settings
from sv_publisher.export import scenario_frames
from sv_publisher.scenario import load_scenario


def warm_up() -> None:
    settings, scenario = load_settings("ied"), load_scenario("internal_fault")
    reporter = Reporter(settings)
    reporter.page(
        replay(settings, scenario_frames(scenario), watch=lambda run, samples: reporter.watch(run.rate, samples))
    )
    survey(scenario_frames(scenario))
    loop.compile_all(settings)


if __name__ == "__main__":
    warm_up()
