"""The public workflow: the four interfaces, from the files of one scan to its maps."""

from collections.abc import Collection
from dataclasses import asdict, replace
from typing import Any

from nipype import IdentityInterface, Merge, Node, Workflow

from bids_mcdpc.core.auxiliary import AUXILIARY, FOUND_FILES
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.interfaces.stages import (
    ClusterFibres,
    Collect,
    MonteCarloInversion,
    OdfPeaks,
    Preprocess,
)


def init_mcdpc_wf(
    preprocessed: bool = False,
    *,
    ignore: Collection[str] = (),
    settings: Settings | None = None,
    num_threads: int = 1,
    mem_gb: float = 1.0,
    name: str = "mcdpc_wf",
    **changes: Any,
) -> Workflow:
    """A workflow that corrects one scan and finds its fibres.

    Its ``inputnode`` takes ``dwi_files``, ``mask_file``, ``noise_map``, ``b1_map``, ``grad_dev``,
    ``exclude`` and, for raw input, ``fieldmap_files``. Its ``outputnode`` gives ``maps``,
    ``sidecars``, each map by a name such as ``mcdpc_t2_median``, ``fixels_dir``,
    ``residuals_file``, ``solutions_file``, ``mask_file``, ``warnings`` and their ``codes``; and for
    raw input ``dwi_file`` and ``preproc_files``.

    Parameters
    ----------
    preprocessed : bool
        Whether the series are corrected already, and are to be left as they are.
    ignore : collection of str
        Corrections to leave out, and kinds of file not to look for, as for ``--ignore``.
    settings : Settings, optional
        The constants of the method.
    num_threads : int
        The cores of each stage.
    mem_gb : float
        The memory that each stage asks of the plugin, in GB.
    name : str
        Of the workflow.
    **changes
        Fields of ``settings`` to change.

    Returns
    -------
    nipype.Workflow

    Examples
    --------
    >>> from bids_mcdpc.workflows import init_mcdpc_wf
    >>> workflow = init_mcdpc_wf(preprocessed=True, n_bootstraps=48)
    >>> workflow.inputs.inputnode.dwi_files = ["te60.nii.gz", "te120.nii.gz"]
    >>> workflow.run()  # doctest: +SKIP
    """
    if preprocessed and set(ignore) - set(FOUND_FILES):
        raise ValueError("ignore is for raw input; with preprocessed=True nothing is corrected")
    chosen = asdict(replace(settings or Settings(), **changes))

    def stage(kind: Any, name: str, **inputs: Any) -> Node:
        own = {key: chosen[key] for key in kind.input_spec.class_trait_names() if key in chosen}
        return Node(kind(**own, **inputs), name, n_procs=num_threads, mem_gb=mem_gb)

    def light(interface: Any, name: str) -> Node:
        return Node(interface, name, run_without_submitting=True)

    fields = ["dwi_files", "mask_file", *AUXILIARY] + ([] if preprocessed else ["fieldmap_files"])
    inputnode = Node(IdentityInterface(fields, mandatory_inputs=False), "inputnode")
    unsought = {"ignore": sorted(ignore)} if preprocessed and ignore else {}
    inversion = stage(MonteCarloInversion, "inversion", **unsought)
    odf, fibres = stage(OdfPeaks, "odf", **unsought), stage(ClusterFibres, "fibres", **unsought)
    maps, told = light(Merge(2), "merge_maps"), [inversion, odf, fibres]
    outputnode = light(Collect(), "outputnode")
    # Or else, once one of its outputs is connected, Nipype drops the others from its result.
    outputnode.config = {"execution": {"remove_unnecessary_outputs": False}}

    workflow = Workflow(name=name)
    source, scan = inputnode, [(field, field) for field in fields]
    if not preprocessed:  # the maps then go with the corrected series, in the file beside it
        source = stage(Preprocess, "preprocess", ignore=sorted(ignore))
        scan, told = [("dwi_file", "dwi_files"), ("mask_file", "mask_file")], [source, *told]
        workflow.connect([
            (inputnode, source, [(field, field) for field in fields]),
            (source, outputnode, [("dwi_file", "dwi_file"), ("files", "preproc_files")]),
        ])  # fmt: skip
    solutions = ("solutions_file", "solutions_file")
    workflow.connect([
        *((source, node, scan) for node in (inversion, odf, fibres)),
        *((inversion, node, [solutions]) for node in (odf, fibres)),
        (odf, maps, [("maps", "in1")]),
        (fibres, maps, [("maps", "in2")]),
        (inversion, outputnode, [solutions, ("mask_file", "mask_file")]),
        (fibres, outputnode, [(name, name) for name in ("fixels_dir", "residuals_file")]),
        (maps, outputnode, [("out", "maps")]),
    ])  # fmt: skip
    for field in ("warnings", "codes"):
        merge = light(Merge(len(told)), f"merge_{field}")
        workflow.connect([(node, merge, [(field, f"in{n}")]) for n, node in enumerate(told, 1)])
        workflow.connect(merge, "out", outputnode, field)
    return workflow
