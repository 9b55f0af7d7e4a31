"""The table of the codes of findings. The manual's list follows from it.

Users filter by these codes, so none is renamed or given another meaning.
"""

from typing import NamedTuple

ERROR, WARNING, CAVEAT, NOTE = LEVELS = ("error", "warning", "caveat", "note")
FIBRE_MODELS = ("odf", "mcdpc", "sm", "pooled")
UNCODED = "uncoded"


class Code(NamedTuple):
    """``affects`` holds quantities or their tags. Without ``models``, it holds for all."""

    meaning: str
    affects: tuple[str, ...] = ()
    level: str = WARNING
    models: tuple[str, ...] = ()


_ALL, _TIMES = ("all",), ("T2", "T1")
_BINNED = ("thin", "thick", "microscopic", "weight")

# fmt: off
TOPICS = {
    "The protocol": {
        "one-shell": Code("There is only one shell, or the others add too little",
                          (*_BINNED, "big", "Diso", "shape", "daxon", "faxon"), CAVEAT),
        "one-shape": Code("There is only one shape of b-tensor, or the others add too little",
                          (*_BINNED, "shape", "spread of Diso"), CAVEAT),
        "no-low-b": Code("No volume is weakly weighted", ("s0", "fa", "microscopic", "diso",
                         "spread of Diso", "big", "fractions", "weight"), CAVEAT),
        "no-high-b": Code("Too few directions are weighted enough for crossings", _ALL, CAVEAT,
                          FIBRE_MODELS),
        "few-directions": Code("There are too few directions", _ALL, CAVEAT, FIBRE_MODELS),
        "narrow-times": Code("TE, or TR and TI, vary too little or in too few volumes for a rate",
                             _TIMES, CAVEAT),
        "two-times": Code("Two values of a time do not give the spread of its rate", _TIMES,
                          CAVEAT, ("dtd",)),
        "unfitted-rate": Code("A time weights the signal, but its rate is not fitted", _ALL,
                              CAVEAT),
        "confounded-rate": Code("A fibre's T2 or T1 cannot be told from its diffusion", _TIMES,
                                CAVEAT, FIBRE_MODELS),
        "mixed-frequencies": Code("The waveforms differ in frequency, but D(ω) is not fitted",
                                  _ALL, CAVEAT),
        "confounded-shape": Code("Shape and frequency change together, so anisotropy cannot be "
                                 "told from restriction",
                                 ("microscopic", "shape", "thin", "thick", "faxon", "walls",
                                  "slope"), CAVEAT),
        "narrow-frequencies": Code("The waveforms hardly show D(ω) at the stated frequencies",
                                   ("slope", "walls"), CAVEAT),
        "unknown-b1": Code("T1 rests on a transmit field that is unknown", ("T1",), CAVEAT),
        "weak-inversion": Code("The inversion may be weaker than the fit takes it for",
                               ("T1", "efficiency", "s0"), CAVEAT),
        "ideal-pulses": Code("T1 follows the paper's equation", ("T1",), NOTE),
        "prior": Code("The prior decides a value more than the data do", (), NOTE),
        "no-grey-matter": Code("The mask has too little grey matter to learn its signal",
                               ("fgrey", "faxon", "t2extra", "t1extra"), NOTE, ("pooled",)),
    },
    "The data": {
        "no-signal": Code("No voxel can be fitted", (), ERROR),
        "blank-volumes": Code("Volumes are zero, constant or not finite, and are left out"),
        "too-few-volumes": Code("The remaining volumes cannot carry the fit", _ALL, ERROR),
        "lost-encoding": Code("All volumes of some time or shape are left out"),
        "missing-values": Code("Some voxels lack some values"),
        "zeros": Code("Zeros that are no measurement are left out"),
        "no-neighbours": Code("The voxels are too large for the reach of pooling", _ALL, WARNING,
                              ("pooled",)),
        "voxels-left-out": Code("Voxels of the mask have no fit"),
        "wrapped-values": Code("Integers overflowed"),
        "clipped-values": Code("The brightest values saturate"),
        "gain": Code("Series are brighter than tissue allows, or differ in noise", _TIMES),
        "rescaled-series": Code("Series were scaled to a common b=0", (*_TIMES, "s0")),
        "gradient-axes": Code("The gradients' axes look flipped or swapped", ("direction",)),
        "denoised": Code("Other software denoised the data, and there is no noise map", _ALL),
        "noise-map": Code("The noise map does not fit the data", _ALL),
        "noise-floor": Code("The noise floor is not the one that is assumed", ("T2", "Diso")),
        "residuals": Code("Volumes contradict the protocol", _ALL),
        "out-of-range": Code("The tissue lies beyond a range of the search", (), WARNING,
                             ("dtd", "odf", "mcdpc")),
        "non-finite-maps": Code("Some voxels gave a value that is not finite"),
    },
    "Preprocessing": {
        "phase-unused": Code("Phase images were not used"),
        "noise-uncorrected": Code("Noise or its floor was not removed"),
        "ringing-uncorrected": Code("Gibbs ringing was not removed"),
        "motion-uncorrected": Code("Motion was not corrected, in all volumes or in some"),
        "dropout": Code("Slices lost signal, and are left out"),
        "fieldmap": Code("An image for the field is not used, or rests on an assumption"),
        "mixed-distortion": Code("Series that are distorted differently are pooled", _ALL),
        "drift-uncorrected": Code("A drift of the gain may remain", _TIMES),
        "out-of-view": Code("Voxels lay outside the image in many volumes"),
        "qc-missing": Code("Our own corrected image lacks the file that goes with it"),
    },
    "Files and sidecars": {
        "not-bids": Code("A name or the dataset's description departs from BIDS"),
        "file-unused": Code("A file that may have been meant to be used is not"),
        "nothing-to-fit": Code("A subject has no series"),
        "filter-unmatched": Code("A label of the filter file matches nothing"),
        "option-unused": Code("An option has no effect"),
        "shared-file": Code("One file serves several subjects, sessions or series"),
        "foreign-file": Code("A file states another subject, session or space"),
        "orientation": Code("A file does not tell left from right"),
        "voxel-size": Code("A header's unit of length cannot be right"),
        "text-encoding": Code("A text is not UTF-8"),
        "mask": Code("The mask has odd values, or none was found"),
        "map-coverage": Code("An auxiliary map lacks some voxels"),
        "gradient-deviation": Code("The axes of the gradients' deviation are in doubt",
                                   ("Diso", "daxon", "direction")),
        "excluded-volumes": Code("A list that was found, or that names a copy, leaves volumes out"),
        "gradient-table": Code("The gradient files or the stated shape are doubtful"),
        "timing": Code("A stated time is missing or doubtful", ("T1",)),
        "flip-angle": Code("The excitation is not 90°, or a map of B1 holds angles", ("T1",)),
        "intensity-scale": Code("Sidecars show that series differ in scale", _TIMES),
        "duplicate-series": Code("Two series are one measurement, or may be"),
        "main-field": Code("The direction of the main field is unknown", ("b0angle",)),
        "qsiprep-fields": Code("QSIPrep may have dropped what tells its sources apart"),
        "qsiprep-motion": Code("QSIPrep aligned volumes that are not linear"),
        "qsiprep-bias-field": Code("QSIPrep divided each series by a field of its own", _TIMES),
        "solutions": Code("Saved solutions were made otherwise than this run asks"),
        "protocol-source": Code("What was assumed of a protocol that is imported or simulated"),
    },
    "Tables and groups": {
        "stale-table": Code("Values were taken from earlier maps, or from a file that has changed"),
        "biased-pooling": Code("The pooled values are those of release 0.3.0", _ALL, WARNING,
                               ("pooled",)),
        "no-named-bundles": Code("The atlas does not fit the scan, or some part of it"),
        "t1w-unregistered": Code("The T1w does not fit the scan, so there is no transform"),
        "replaced-item": Code("A bundle or atlas takes the place of another"),
        "empty-item": Code("A bundle or region has no values"),
        "little-overlap": Code("A bundle or atlas lies mostly off the maps or their fibres"),
        "label-names": Code("The names of labels are missing or doubtful"),
        "participants": Code("The table of participants and the results do not match"),
        "missing-results": Code("Scans lack results that others have"),
        "unlike-scans": Code("Scans were acquired or processed unlike the others"),
        "typed-column": Code("A column is read otherwise than typed, or may be misread"),
        "confounded": Code("Missing values, SNR, motion or the scanner go with the tested term"),
        "left-out-of-test": Code("Scans or tables cannot enter a test"),
        "weak-test": Code("A test cannot reach significance, or may not mean what was meant"),
        UNCODED: Code("A finding of release 0.3.0 or before, which had no codes"),
    },
}
# fmt: on
CODES = {name: code for codes in TOPICS.values() for name, code in codes.items()}
