"""Commands that simulate."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Literal

import typer

from ied.cli.options import CONFIG_HELP, Config, Group, Json, compile_when_needed, settings_for_running
from ied.settings import load_settings
from processbus.errors import InputError
from processbus.support import console, documents, options
from processbus.support.console import say

Scheduler = Annotated[str | None, typer.Option(help="A Dask scheduler's address. Default: every core here.")]


def campaign(
    config: Annotated[str | None, typer.Option(help=f"{CONFIG_HELP} Default: ied.")] = None,
    cases: Annotated[int, typer.Option(min=1, max=100_000, help="Per class.")] = 100,
    classes: Annotated[
        list[str] | None, typer.Option("--class", help="Only these; or healthy, faulty, reference or site.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, max=1 << 32, help="The first case's; the rest follow.")] = 1_000_000,
    cts: Literal["mixed", "good", "weak"] = "mixed",
    voltages: Annotated[bool, typer.Option(help="Give the relay its voltages.")] = True,
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for CSV, JSON and plots.")] = Path(
        "campaign"
    ),
    export: Annotated[
        str | None, typer.Option(metavar="CLASS:SEED", help="Only write this case as a scenario file.")
    ] = None,
    scheduler: Scheduler = None,
    fleet: Annotated[bool, typer.Option("--fleet", help="Draw each case's transformer too.")] = False,
    waveforms: Annotated[
        bool, typer.Option("--waveforms", help="Also write each case's samples, with labels.")
    ] = False,
    run_on: Annotated[int, typer.Option(min=0, max=60, metavar="SECONDS", help="Run each case this much longer.")] = 0,
) -> None:
    """Run seeded random cases, and count false trips, misses and trip times."""
    from rich.console import Console

    from ied.study import campaign, coverage, research, summary

    if fleet and config:
        raise InputError("--fleet draws its own transformers; give either it or --config")
    settings = None if fleet else load_settings(config or "ied")
    compile_when_needed(settings or load_settings("ied"))
    conditions, names = campaign.Conditions(cts, voltages, run_on), campaign.class_names(settings, classes or [])
    output.mkdir(parents=True, exist_ok=True)
    if export:
        name, _, number = export.partition(":")
        if not number.isdecimal():
            raise InputError(f"--export {export}: write the class and the seed, like inrush:1000007")
        for path in campaign.export_case(output, settings, conditions, name, int(number)):
            say(f"wrote {path}")
        return
    wanted = [(name, seed + number) for name in names for number in range(cases)]
    campaign.run_case(settings, conditions, *wanted[0])  # so that any compiling is done before the bar is drawn
    with campaign.executor(scheduler) as pool, console.progress("cases", len(wanted)) as progress:
        if waveforms:
            plays = research.play_all(settings, conditions, names, cases, seed)
            results = research.write_dataset(output / "waveforms", plays, progress)
        else:
            results = campaign.run_campaign(settings, wanted, conditions, pool, progress)
    Console(width=110).print(summary.table(summary.write_results(output, settings, conditions, results)))
    if settings:
        say("What these settings do not cover:")
        for sentence in coverage.not_covered(settings, conditions, results):
            say(f"- {sentence}")
    say(f"CSV, JSON and plots are in {output}. `--export CLASS:SEED` writes any case as a scenario.")


def type_test(
    config: Config,
    plan: Annotated[str | None, typer.Option(help="Run this plan. Default: one derived from the settings.")] = None,
    interface: options.Interfaces = None,
    only: options.Only = None,
    as_json: options.Json = False,
    report: options.Report = None,
    junit: options.Junit = None,
    write_plan: Annotated[Path | None, typer.Option(help="Only write the derived plan, to edit it.")] = None,
    priority: options.Priority = None,
    group: Group = 1,
) -> None:
    """Measure every pickup, characteristic and timer against the settings; in the engine, or live with --interface."""
    from ied.study import type_test

    settings = settings_for_running(config, group)
    if not write_plan:
        type_test.run(settings, config, plan, interface or [], priority, only or [], (as_json, report, junit))
    elif plan or write_plan.resolve() == Path(config).resolve():
        raise InputError(f"--write-plan {write_plan}: give it without --plan, and a name other than the settings'")
    else:
        type_test.write_plan(settings, write_plan)
        say(f"wrote {write_plan}")


def train(
    config: Config,
    records: Annotated[
        list[Path] | None, typer.Argument(metavar="[RECORD...]", help="Healthy recordings of your own, to cover too.")
    ] = None,
    output: Annotated[Path, typer.Option("--output", "-o", help="The plot goes beside it.")] = Path("regions.toml"),
    cases: Annotated[int, typer.Option(min=30, max=10_000)] = 300,
    scheduler: Scheduler = None,
) -> None:
    """Train the adaptive turn-fault measures' blocking regions for your transformer."""
    from ied.study import campaign, training

    settings = load_settings(config, with_regions=False)
    compile_when_needed(settings)
    if output.resolve() == Path(config).resolve():
        raise InputError(f"{output}: that would overwrite the settings; choose another name")
    with campaign.executor(scheduler) as pool, console.progress("cases", cases) as progress:
        training.write_regions(output, *training.train(settings, cases, records or [], pool, progress))
    say(
        f'wrote {output} and {output.with_suffix(".png")}; set regions = "{output.name}" under [turn_fault] to use them'
    )


def ct_check(
    primary_a: Annotated[float, typer.Option(min=1, max=1e5, help="The CT's rated primary current.")],
    fault_a: Annotated[float, typer.Option(min=1, max=1e6, help="The largest through-fault current, symmetrical RMS.")],
    secondary_a: float = 5.0,
    limit_factor: Annotated[float, typer.Option(help="The accuracy limit factor, at the burden given here.")] = 20.0,
    knee_wb: Annotated[float | None, typer.Option(help="Saturation flux, in place of the limit factor.")] = None,
    winding_ohm: float = 0.0,
    burden_ohm: float = 1.0,
    burden_mh: float = 0.0,
    core: Literal["steel", "two_slope", "linear"] = "steel",
    protection_class: Annotated[str, typer.Option("--class", help="P, PR, TPX, TPY or TPZ.")] = "P",
    ct_time_constant_s: Annotated[
        float | None, typer.Option(min=0.001, help="The secondary loop's. Default: the class's.")
    ] = None,
    remanence: Annotated[
        float, typer.Option(min=0, max=0.8, help="As a share of saturation; the class limits it.")
    ] = 0.6,
    time_constant_s: Annotated[float, typer.Option(min=0.001, max=1, help="Of the fault current's offset.")] = 0.08,
    frequency: Annotated[int, typer.Option(help="50 or 60.")] = 50,
    plot: Annotated[Path, typer.Option(help="The picture to write.")] = Path("ct-check.png"),
    as_json: Json = False,
) -> None:
    """Say whether this relay is safe with a CT."""
    from ied.study import ct_check
    from processbus.support.figures import save_figure

    if frequency not in (50, 60) or fault_a != fault_a or remanence != remanence or time_constant_s != time_constant_s:
        raise InputError("--frequency must be 50 or 60, and every value a number")
    data: dict[str, object] = {
        "primary_a": primary_a,
        "secondary_a": secondary_a,
        "limit_factor": limit_factor,
        "knee_wb": knee_wb,
        "core": core,
    }
    data |= {"winding_ohm": winding_ohm, "burden_ohm": burden_ohm, "burden_mh": burden_mh}
    data |= {"protection_class": protection_class, "time_constant_s": ct_time_constant_s}
    ct, duty = (
        documents.validate(ct_check.CurrentTransformer, data, "the CT's data"),
        ct_check.Duty(fault_a, time_constant_s, frequency, remanence),
    )
    found = ct_check.assess(ct, duty)
    save_figure(ct_check.plot(ct, duty), plot)
    if as_json:
        print(json.dumps(asdict(found)))
        return
    for line in ct_check.as_lines(found):
        say(line)
    say(f"plot: {plot}")
