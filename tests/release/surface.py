"""What programs can rely on in whichever bids_mcdpc is imported: flags, names and interfaces."""

import argparse
import dataclasses
import inspect
import json
from importlib import import_module
from unittest import mock

import bids_mcdpc
from bids_mcdpc import interfaces, workflows

COMMANDS = {
    "bids-mcdpc": "run",
    "bids-mcdpc-bundles": "bundles",
    "bids-mcdpc-voxel": "voxel",
    "bids-mcdpc-figure": "figure",
    "bids-mcdpc-import": "importer",
    "bids-mcdpc-simulate": "simulate",
}
MEMBERS = {  # as docs/python.md lists them
    "Acquisition": "from_gradients btensors te tr ti b bdelta axes select rotated",
    "Finding": "category concerns",
    "Fit": "count directions fibres map names caveats",
}
ATTRIBUTES = ("code", "level", "text", "affects", "models")  # of a Finding


def main_of(command):
    return import_module(f"bids_mcdpc.cli.{COMMANDS[command]}").main


def call(command, *words):
    """The exit status."""
    try:
        return main_of(command)([str(word) for word in words])
    except SystemExit as stop:
        return stop.code


def flags(command):
    """Each flag, and each positional argument by its place, with the words that it takes."""
    stop = {"autospec": True, "side_effect": SystemExit}
    with mock.patch.object(argparse.ArgumentParser, "format_help", **stop) as asked:
        call(command, "--help")
    (parser,) = asked.call_args.args
    found, positional = {}, [action for action in parser._actions if not action.option_strings]
    for action in parser._actions:
        for name in action.option_strings or [f"#{positional.index(action) + 1}"]:
            choices = list(action.choices) if action.choices else None
            found[name] = {"nargs": action.nargs, "required": action.required, "choices": choices}
    return found


def parameters(function):
    """The name, kind and default of each."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def api():
    """The public names, with the parameters of those that users call."""
    found = dict.fromkeys(bids_mcdpc.__all__)
    for name in ("Acquisition", "fit", "open_fit", "plot_voxel", "plot_fibres", "plot_bundles"):
        if name in found:
            found[name] = parameters(getattr(bids_mcdpc, name))
    found["init_mcdpc_wf"] = parameters(workflows.init_mcdpc_wf)
    for owner, names in MEMBERS.items():
        kind = getattr(bids_mcdpc, owner, object)
        for name in names.split():
            if hasattr(kind, name) or name in inspect.get_annotations(kind):
                member = getattr(kind, name, None)
                found[f"{owner}.{name}"] = parameters(member) if callable(member) else None
    if "Finding" in found:
        made = bids_mcdpc.Finding("one-shell", "")
        found |= {f"Finding.{name}": None for name in ATTRIBUTES if hasattr(made, name)}
    return found


def nipype():
    """The inputs of each interface and of the workflow, with whether they must be set; outputs."""

    def ends(inputs, outputs):
        taken = {name: bool(inputs.trait(name).mandatory) for name in inputs.trait_get()}
        return {"inputs": taken, "outputs": sorted(outputs.trait_get())}

    stages = {name: getattr(interfaces, name)() for name in interfaces.__all__}
    found = {name: ends(stage.inputs, stage.output_spec()) for name, stage in stages.items()}
    for preprocessed in (False, True):
        graph = workflows.init_mcdpc_wf(preprocessed)
        first, last = graph.get_node("inputnode"), graph.get_node("outputnode")
        found[f"init_mcdpc_wf({preprocessed})"] = ends(first.inputs, last.outputs)
    return found


def settings():
    """Each field with its default."""
    return json.loads(json.dumps(dataclasses.asdict(bids_mcdpc.Settings())))
