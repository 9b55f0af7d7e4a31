"""The inputs of the public interfaces, and a hash that follows the files beside the images."""

import os
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path
from typing import Any

from nipype.interfaces.base import (
    BaseInterfaceInputSpec,
    File,
    InputMultiObject,
    Undefined,
    isdefined,
    traits,
)

from bids_mcdpc.core.settings import Settings
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.qc import beside
from bids_mcdpc.io.bids.dataset import companions
from bids_mcdpc.io.images import EXTENSIONS
from bids_mcdpc.io.work.keys import code_key, content_key, key_of

MASK = f"{outputs.MASK}.nii.gz"


class InputFile(File):
    """Made absolute at once, as nodes run elsewhere. A link stays, with the files beside it."""

    def __init__(self, **metadata: Any) -> None:
        super().__init__(exists=True, **metadata)

    def validate(self, owner: Any, name: str, value: Any, return_pathlike: bool = False) -> str:
        return os.path.abspath(super().validate(owner, name, value))


class _Setting(traits.TraitType):
    """A field of Settings, which checks the value as soon as it is set."""

    default_value = Undefined

    def validate(self, owner: Any, name: str, value: Any) -> Any:
        if not isdefined(value):
            return value
        try:
            return getattr(Settings(**{self.field: value}), self.field)
        except ValueError as error:
            raise traits.TraitError(str(error)) from None


def setting_traits(*stages: str) -> dict[str, Any]:
    """An input for each setting of these stages, and for ``method``, which concerns all."""
    return {
        item.name: _Setting(
            field=item.name, desc=f"{item.metadata['help']} (default: {item.default})"
        )
        for item in fields(Settings)
        if item.metadata["stage"] in stages or item.name == "method"
    }


class ScanInputs(BaseInterfaceInputSpec):
    dwi_files = InputMultiObject(
        InputFile(),
        mandatory=True,
        desc="the NIfTI series of one scan, each with its .bval, .bvec and .json beside it",
    )
    mask_file = InputFile(desc="the voxels to fit, on the grid of the first series by name")
    noise_map = InputFile(desc="the noise SD before other software denoised the series")
    b1_map = InputFile(desc="the transmit field, in per cent or with 1 as nominal")
    grad_dev = InputFile(desc="the gradients' nonlinearity, as FSL's grad_dev")
    exclude = InputFile(desc="a list of volumes to leave out")
    num_threads = traits.Range(
        low=1, value=1, usedefault=True, nohash=True, desc="cores; the result is the same with any"
    )

    def get_hashval(self, hash_method: str | None = None) -> tuple[list, str]:
        """Nipype's hash of the inputs, with their names, the files beside them, and our code."""
        listed, digest = super().get_hashval(hash_method)
        given = [getattr(self, name, None) for name in ("dwi_files", "fieldmap_files")]
        state = []
        for image in _paths(given):
            ours = filter(None, (beside(image, ending) for ending in (outputs.QC, MASK)))
            files = [path for path in (*companions(image), *ours) if path.is_file()]
            state.append([image.name, {p.name: self._digest(p, hash_method) for p in files}])
        extra = [("beside_the_images", state), ("code", code_key())]
        return [*listed, *extra], key_of(digest, extra)

    def _digest(self, path: Path, hash_method: str | None) -> str:
        """An edit of a small file may keep its size and date, so its content counts."""
        if path.name.endswith(EXTENSIONS):
            return str(self._get_sorteddict(str(path), hash_method=hash_method))
        return content_key([path])


def _paths(value: Any) -> Iterator[Path]:
    """A MapNode nests the lists."""
    if isinstance(value, list):
        for item in value:
            yield from _paths(item)
    elif isinstance(value, str):
        yield Path(value)
