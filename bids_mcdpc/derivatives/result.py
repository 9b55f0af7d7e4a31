"""The result of a fit: in memory, or in the output folder of the command."""

import json
import os
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields
from functools import cached_property
from pathlib import Path

import numpy as np

from bids_mcdpc.core.codes import NOTE, UNCODED
from bids_mcdpc.core.findings import Finding, InputError, distinct
from bids_mcdpc.core.quantities import QUANTITIES, MapKey, fibre_model, of_kind
from bids_mcdpc.core.settings import Settings
from bids_mcdpc.derivatives import outputs
from bids_mcdpc.derivatives.maps import BIASED_VERSION, POOLED_VERSION
from bids_mcdpc.derivatives.qc import read_qc
from bids_mcdpc.derivatives.record import Record, read_records
from bids_mcdpc.io.bids.companions import Owner
from bids_mcdpc.io.images import Header, read_header, read_volumes
from bids_mcdpc.method.voxels import Maps
from bids_mcdpc.physics.acquisition import Acquisition

BIASED = Finding(
    "biased-pooling",
    "The pooled values were made by release 0.3.0, whose pooling was biased and too sure, most of "
    "all with linear shells: daxon, faxon, t2extra and diso can be off by 40% or more, and t2axon "
    "by little in deep white matter. Run bids-mcdpc on the scan again, and do not mix the old "
    "values with new ones in one study.",
)
_AGAIN = "Run bids-mcdpc on this scan again."


class Fit:
    """The maps of a fit, with all that was found on the way. ``fit`` and ``open_fit`` return one.

    Maps are shaped like the data, written (...) here, with a further axis where their file has one.
    Absent fibres and unfitted voxels hold 0, or 1 in p-values. Diffusivities are in µm²/ms, rates
    in 1/s, times in s and angles in degrees.

    Attributes
    ----------
    findings : list of Finding
        Every doubt about the data and every limit of the protocol.
    settings : Settings
        Those that were used.
    mask : (...) array of bool
        The voxels that were to be fitted.
    acquisition : Acquisition
        The b-tensors and times. In a folder they are in scanner space, after any motion correction.
    affine : (4, 4) array or None
        From voxel indices to mm in the frame of the directions, if that is known.

    Examples
    --------
    >>> result = open_fit("derivatives/bids-mcdpc", participant="01")  # doctest: +SKIP
    >>> crossing = result.count > 1  # doctest: +SKIP
    >>> result.map("pooled", "t2axon")[crossing, :2]  # doctest: +SKIP
    """

    def __init__(
        self,
        maps: Maps,
        places: np.ndarray,
        mask: np.ndarray,
        settings: Settings,
        findings: list[Finding],
        acquisition: Acquisition,
        affine: np.ndarray | None,
    ) -> None:
        """``places`` are the flat indices of the rows of ``maps``."""
        self._maps, self._places = maps, places
        self.mask, self.settings, self.findings = mask, settings, findings
        self.acquisition, self.affine = acquisition, affine

    @property
    def _keys(self) -> Sequence[MapKey]:
        return list(self._maps)

    def _image(self, key: MapKey) -> np.ndarray:
        rows, fill = self._maps[key], outputs.ROWS[key].fill if key in outputs.ROWS else 0
        image = np.full((self.mask.size, *rows.shape[1:]), fill, np.float32)
        image[self._places] = np.where(np.isfinite(rows), rows, fill)
        return image.reshape(self.mask.shape + rows.shape[1:])

    @property
    def names(self) -> list[tuple[str, str, str | None]]:
        """The (model, param, desc) of every map.

        After ``fit`` they include the parts of the pooled values' errors, which have no image.
        """
        return [(model, param, desc) for model, param, desc in self._keys]

    def map(self, model: str, param: str, desc: str | None = None) -> np.ndarray:
        """Any map, as its file holds it.

        Parameters
        ----------
        model : str
            "dtd", "odf", "mcdpc", "sm" or "pooled".
        param : str
            The quantity, such as "ufa" or "t2axon".
        desc : str, optional
            The statistic, such as "lower". The median by default, if there is one.

        Returns
        -------
        (...) or (..., volumes) array of float32

        Raises
        ------
        KeyError
            If the fit has no such map.
        """
        key, keys = MapKey(model, param, desc), self._keys
        if desc is None and key not in keys:
            key = key._replace(desc="median")
        if key not in keys:
            raise KeyError(
                f"This fit has no map {model, param, desc}; its `names` lists them, in lower case. "
                "T2 needs several echo times, T1 several repetition or inversion times, and "
                "pooled maps three spatial axes"
            )
        return self._image(key)

    @property
    def count(self) -> np.ndarray:
        """The number of fibres (...) in each voxel."""
        return self.map("mcdpc", "count").astype(int)

    @property
    def directions(self) -> np.ndarray:
        """Unit axes (..., fibres, 3), heaviest first, in the frame of the b-tensors."""
        flat = self.map("mcdpc", "direction")
        return flat.reshape(*flat.shape[:-1], -1, 3)

    def fibres(self, param: str, desc: str | None = None) -> np.ndarray:
        """Each fibre's own value, of ``mcdpc`` or ``sm``, whichever has it.

        ``map`` gives the ``pooled`` ones.

        Parameters
        ----------
        param : str
            The quantity, such as "t2", "t2axon" or "cone".
        desc : str, optional
            The statistic, such as "upper". The median by default, if there is one.

        Returns
        -------
        (..., fibres) array of float32
        """
        return self.map(fibre_model(param), param, desc)

    def caveats(self, model: str, param: str) -> tuple[Finding, ...]:
        """The findings that concern a map.

        Parameters
        ----------
        model, param : str
            As for ``map``.

        Raises
        ------
        KeyError
            If no fit has such a model or quantity.
        """
        if model not in outputs.MODELS or param not in QUANTITIES:
            raise KeyError(f"There is no map {model, param}; the fit's `names` lists its own")
        return tuple(finding for finding in self.findings if finding.concerns(model, param))


class SavedFit(Fit):
    """A ``Fit`` in an output folder, with the scan's other files. Each is read on first use."""

    def __init__(self, output_dir: Path, record: Record) -> None:
        self.output_dir, self.record, self._maps = output_dir, record, {}

    @cached_property
    def _keys(self) -> Sequence[MapKey]:
        files = set(self.record.files)
        return [key for key in outputs.ROWS if self.map_path(*key).name in files]

    def _image(self, key: MapKey) -> np.ndarray:
        if key not in self._maps:
            image = read_volumes(self.map_path(*key))
            np.copyto(image, 0, where=~np.isfinite(image))
            self._maps[key] = image[..., 0] if outputs.ROWS[key].layout is outputs.VOXEL else image
        return self._maps[key].copy()

    @cached_property
    def mask(self) -> np.ndarray:  # type: ignore[override]
        return read_volumes(self.path(f"{outputs.MASK}.nii.gz"))[..., 0] > 0

    @cached_property
    def settings(self) -> Settings:  # type: ignore[override]
        known = {item.name for item in fields(Settings)}
        return Settings(**{k: value for k, value in self.record.settings.items() if k in known})

    @cached_property
    def findings(self) -> list[Finding]:  # type: ignore[override]
        return distinct(self.bias, self.record.findings if self.record.coded else self._uncoded())

    @cached_property
    def acquisition(self) -> Acquisition:  # type: ignore[override]
        return Acquisition.from_arrays(self.qc)

    @cached_property
    def affine(self) -> np.ndarray:  # type: ignore[override]
        return self.header.affine

    def path(self, ending: str) -> Path:
        return self.record.path(self.output_dir, ending)

    def has(self, ending: str) -> bool:
        return self.path(ending).name in self.record.files

    def map_path(self, model: str, param: str, desc: str | None = None) -> Path:
        key = MapKey(model, param, desc)
        key = key if key in outputs.ROWS else key._replace(desc="median")
        name = outputs.map_stem(self.record.prefix, key) + ".nii.gz"
        return self.output_dir / self.record.folder / name

    def having(self, model: str, params: Sequence[str]) -> list[str]:
        """Those of some quantities for which a model has maps."""
        mapped = {key.param for key in self._keys if key.model == model}
        return [name for name in params if name in mapped]

    @property
    def measures(self) -> list[str]:
        """The means that were fitted."""
        return self.having("mcdpc", of_kind("mean"))

    @property
    def tissue_measures(self) -> list[str]:
        """The tissue model's values. The paper's method and the first release have none."""
        return self.having("sm", of_kind("tissue"))

    @property
    def moments(self) -> list[str]:
        """FA, µFA and the kurtoses. Releases before 0.3.0 have none."""
        return self.having("dtd", of_kind("moment"))

    @property
    def slopes(self) -> list[str]:
        """The voxel's changes with frequency, where diffusion depends on it."""
        return self.having("dtd", of_kind("slope"))

    @property
    def pooled_measures(self) -> list[str]:
        """Those of ``pooled`` that have images."""
        return self.having("pooled", outputs.POOLED_QUANTITIES)

    @property
    def owner(self) -> Owner:
        return Owner(self.record.subject, self.record.session, self.record.space)

    @cached_property
    def header(self) -> Header:
        return read_header(self.map_path("dtd", "s0"))

    @cached_property
    def fitted(self) -> np.ndarray:
        return self.map("dtd", "s0") > 0

    @cached_property
    def present(self) -> np.ndarray:
        """Which fibres (x, y, z, fibres) exist."""
        return np.arange(self.directions.shape[3]) < self.count[..., None]

    @cached_property
    def qc(self) -> dict[str, np.ndarray]:
        return read_qc(self.output_dir, self.record)

    @cached_property
    def pooled(self) -> list[str]:
        """The quantities in the file of pooled values."""
        with self._pooled_file() as stored:
            return [name for name in stored if name not in ("version", "places")]

    @cached_property
    def bias(self) -> list[Finding]:
        with self._pooled_file() as stored:
            return [BIASED] if stored.get("version") == BIASED_VERSION else []

    def read_pooled(self) -> dict[str, np.ndarray]:
        """The arrays of ``write_pooled``, if there are any."""
        with self._pooled_file() as stored:
            places, arrays = stored.get("places"), {name: stored[name] for name in self.pooled}
        if arrays and not np.array_equal(places, np.nonzero(self.directions.any(axis=-1))):  # type: ignore[arg-type]
            path = self.path(outputs.POOLED)
            raise InputError(f"{path} holds other fibres than the maps beside it. {_AGAIN}")
        return arrays

    @contextmanager
    def _pooled_file(self) -> Iterator[Mapping[str, np.ndarray]]:
        path = self.path(outputs.POOLED)
        if not self.has(outputs.POOLED):
            yield {}
            return
        try:
            with path.open("rb") as file, np.load(file) as stored:
                if stored["version"] not in range(1, POOLED_VERSION + 1):
                    raise InputError(f"{path} was written by a newer release. Update bids-mcdpc.")
                yield stored
        except (OSError, zipfile.BadZipFile, ValueError, EOFError, KeyError):
            raise InputError(f"{path} is missing or damaged. {_AGAIN}") from None

    def _uncoded(self) -> Iterator[Finding]:
        """Up to release 0.3.0, only the sidecars tell which maps a sentence concerns.

        It concerns the quantities that bear it, in each model whose maps of them do not lack it.
        """
        maps: dict[tuple[str, str], MapKey] = {}
        for key in self._keys:  # the first of a quantity is its median
            maps.setdefault((key.model, key.param), key)
        bearers: dict[str, set[tuple[str, str]]] = defaultdict(set)
        for name, key in maps.items():
            path = self.map_path(*key).with_suffix("").with_suffix(".json")
            try:
                for text in json.loads(path.read_bytes()).get("Caveats", ()):
                    bearers[text].add(name)
            except (OSError, ValueError, AttributeError, TypeError):
                raise InputError(f"{path} is missing or damaged. {_AGAIN}") from None
        levels = {finding.text: finding.level for finding in self.record.findings}
        for text in dict.fromkeys([*bearers, *levels]):
            params = frozenset(param for _, param in bearers[text])
            spared = {model for model, param in maps.keys() - bearers[text] if param in params}
            models = [model for model in outputs.MODELS if model not in spared]
            yield Finding(UNCODED, text, params, models, levels.get(text, NOTE))


def open_fit(
    output_dir: str | os.PathLike,
    participant: str | None = None,
    session: str | None = None,
    acq: str | None = None,
) -> Fit:
    """Open one scan's results in an output folder of the command, of this or any earlier release.

    Parameters
    ----------
    output_dir : path
        The ``OUTPUT_DIR`` of a run at the participant level. It is only read.
    participant, session, acq : str, optional
        Labels that choose the scan if there are several, with or without ``sub-``, ``ses-`` and
        ``acq-``.

    Returns
    -------
    Fit
        Its maps are (x, y, z, ...) on the grid of the files, and its directions in scanner space.
        Each map is read when it is first asked for.

    Raises
    ------
    ValueError
        If the labels leave no finished scan, or several.

    Examples
    --------
    >>> from bids_mcdpc import open_fit
    >>> result = open_fit("derivatives/bids-mcdpc", participant="01")  # doctest: +SKIP
    >>> [finding.code for finding in result.caveats("pooled", "faxon")]  # doctest: +SKIP
    ['prior']
    """
    try:
        return choose_scan(Path(output_dir), participant, session, acq)
    except InputError as error:
        raise ValueError(str(error)) from None


def choose_scan(
    output_dir: Path, participant: str | None, session: str | None, acq: str | None
) -> SavedFit:
    """The one scan that the labels leave. Raises InputError if they leave none, or several."""
    records = read_records(output_dir)
    if not records:
        raise InputError(
            f"{output_dir} holds no results of bids-mcdpc. Give the OUTPUT_DIR of a run at the "
            "participant level."
        )
    wanted = [
        (name, str(label).removeprefix(f"{key}-"))
        for name, key, label in (
            ("subject", "sub", participant), ("session", "ses", session), ("group", "acq", acq)
        )
        if label is not None
    ]  # fmt: skip
    matching = [r for r in records if all(getattr(r, name) == label for name, label in wanted)]
    matching = [record for record in matching if record.complete] or matching
    if len(matching) != 1:
        names = [record.prefix for record in matching or records]
        listed = ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
        what = "several such scans" if matching else "no such scan"
        raise InputError(
            f"{output_dir} holds {what}. Choose one of {listed} by its participant, session and "
            "acq labels."
        )
    (record,) = matching
    if not record.complete:
        raise InputError([f"{record.prefix} has no maps, as its run failed:", *record.failure])
    return SavedFit(output_dir, record)
