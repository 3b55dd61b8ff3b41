"""The hardware of a chain in the user's units. Imports no JAX, so bad input fails at once."""

from __future__ import annotations

import copy
import dataclasses
import hashlib
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from qrjax.errors import InputError
from qrjax.keys import check_keys, equals, key, keys_of, require_known
from qrjax.physics import contradictions, uncertainty
from qrjax.physics.alternative_keys import (
    IDLE_BESIDE_P,
    LENGTH_KEYS,
    MEMORY_KEYS,
    UNUSED_BY,
    WITHIN_A_MEASURED_RATE,
    alternatives_to,
    is_rate_alone,
    overlaid,
)
from qrjax.physics.env_files import preset_path, read_env_file
from qrjax.physics.goal import Goal
from qrjax.physics.open_keys import PAPERS, settled_keys
from qrjax.ranges import (
    CHANCE,
    ENCODING,
    FLAG,
    POSITIVE,
    TEXT,
    Along,
    Choice,
    Count,
    Labels,
    Lifetime,
    Number,
    OrWord,
    Pauli,
)

if TYPE_CHECKING:
    from qrjax.arrays import Array

    Quantity: TypeAlias = float | Sequence[float] | Array | None

MAX_SEGMENTS = 256
MAX_MEMORIES = 64
MAX_MODES = 10**9
FIBRE_SIGNAL, FASTEST_SIGNAL = 2e5, 3e5  # km/s
STATIC_KEYS = (
    *("segments", "swap_control", "end_nodes", "knowledge", "memories", "ranking"),
    *("herald", "clock", "ages", "distillation", "node_names", "one_emitter"),
)
BEST = "best"
RANKINGS = ("longest", "youngest", "oldest")  # the first is the default

# The value at which a process is off.
_OFF_AT = {
    **dict.fromkeys(("depolarizing_ms", "depolarizing_steps", "loss_ms", "loss_steps"), math.inf),
    **dict.fromkeys(("t1_ms", "retrieval_ms", "retrieval_steps"), math.inf),
    **dict.fromkeys(("reset_ms", "reset_steps"), 0),
    **dict.fromkeys(("dephasing_power", "readout_fidelity", "duty_cycle"), 1),
    "dephasing_tries": math.inf,
}
_BEYOND_THE_SOLVER = (
    *("retrieval_ms", "retrieval_steps", "reset_ms", "reset_steps", "readout_fidelity"),
)
_OF_SINGLE_QUBITS = (
    *("dephasing_power", "dephasing_tries", "one_emitter"),
    *("measured_fidelity", "readout_fidelity"),
)
_NO_ERROR = (0.0, 0.0, 0.0)
_BY_NODE = Along(Lifetime(), "node", 1)
_RESETS = Along(Number(0), "node", 1)
_SPEED = Number(
    0, FASTEST_SIGNAL, above=True, if_too_high="Nothing outruns light: is this in m/s? Write 2e5"
)
_DARK_COUNT = Number(
    0, 0.5, if_too_high="For a rate, give env.dark_count_hz and env.window_ns instead"
)
_FIDELITY = Number(0.25, 1, above=True)


@dataclasses.dataclass(frozen=True, repr=False)
class Hardware:
    """A repeater chain. The fields are the `env.` keys of docs/hardware.md.

    A figure that is not known exactly may be a range, as in `t2_ms="300..3000"` or
    `link_fidelity="0.985 +- 0.005"`. The field then holds the nominal value.

    `Hardware` is a JAX pytree whose leaves are the continuous parameters, so `jax.grad` and
    `jax.vmap` reach each one. Values that JAX traces are checked only by `key_rate`.
    """

    # fmt: off
    segments: int = key(
        4, "n, the number of fibres in the chain; a list sets it too", Count(1, MAX_SEGMENTS),
        yields=True)
    segment_km: Quantity = key(
        None, "the length of a segment", Along(POSITIVE), "km", improves=-1, label="segment length")
    coherence_ms: Quantity = key(
        None, "the dephasing time of a stored pair, half that of one qubit", _BY_NODE, "ms",
        improves=1, flaw="inverse", label="coherence time")
    efficiency: Quantity = key(
        1.0, "the chance that a try makes a link over a lossless fibre", Along(CHANCE),
        improves=1, yields=True, flaw="odds", label="link efficiency")
    attenuation_km: Quantity = key(
        22.0, "the length over which the fibre passes 1/e of the light", POSITIVE, "km",
        improves=1, yields=True, flaw="inverse", label="attenuation length")
    signal_km_per_s: Quantity = key(
        FIBRE_SIGNAL, "the speed of light in the fibre", _SPEED, "km/s", improves=1, yields=True,
        label="signal speed")
    swap_success: Quantity = key(
        1.0, "the chance that a swap works", CHANCE, improves=1, flaw="complement")
    depolarizing_ms: Quantity = key(
        None, "the time in which all correlations of a stored pair shrink by 1/e", _BY_NODE,
        "ms", unset="off", improves=1, flaw="inverse", label="depolarizing time")
    loss_ms: Quantity = key(
        None, "the mean time until a stored link is lost, which its nodes learn of", _BY_NODE,
        "ms", unset="off", improves=1, flaw="inverse", label="time to lose a link")
    memory_error: Quantity = key(
        _NO_ERROR, "a Pauli channel on a stored pair, in each step", Pauli(), improves=-1,
        flaw="value")
    link_error: Quantity = key(
        _NO_ERROR, "a Pauli channel on each new link", Pauli(), improves=-1, yields=True,
        flaw="value")
    swap_error: Quantity = key(
        _NO_ERROR, "a Pauli channel for each swap", Pauli(), improves=-1, yields=True, flaw="value")
    swap_control: bool = key(
        False, "whether the policy also chooses which nodes swap", FLAG)
    p: Quantity = key(
        None, "the chance that a try makes a link, in place of the fibre", Along(CHANCE),
        improves=1, flaw="odds", label="chance of a link")
    coherence_steps: Quantity = key(
        None, "`coherence_ms` in steps", _BY_NODE, "steps", improves=1, flaw="inverse",
        label="coherence time")
    depolarizing_steps: Quantity = key(
        None, "`depolarizing_ms` in steps", _BY_NODE, "steps", unset="off", improves=1,
        flaw="inverse", label="depolarizing time")
    loss_steps: Quantity = key(
        None, "`loss_ms` in steps", _BY_NODE, "steps", unset="off", improves=1, flaw="inverse",
        label="time to lose a link")
    total_km: Quantity = key(
        None, "the whole distance, cut into equal segments", POSITIVE, "km", improves=-1,
        label="total distance")
    attenuation_db_per_km: Quantity = key(
        None, "the fibre's loss, in place of `attenuation_km`", Number(0), "dB/km", improves=-1,
        flaw="value", label="fibre loss")
    segment_db: Quantity = key(
        None, "a segment's measured loss, in place of the attenuation", Along(Number(0)), "dB",
        improves=-1, flaw="value", label="segment loss")
    modes: Quantity = key(
        1.0, "tries made at once that feed one memory", Count(1, MAX_MODES), improves=1)
    flights: Quantity = key(
        1.0, "how often light crosses the longest segment in a step", POSITIVE,
        improves=-1, yields=True)
    overhead_ms: Quantity = key(
        0.0, "the preparation of a try, which comes before its flights", Number(0), "ms",
        improves=-1, yields=True, flaw="value", label="overhead of a try")
    attempt_ms: Quantity = key(
        None, "the time of a try, in place of flights and overhead; the longest makes a step",
        Along(POSITIVE), "ms", improves=-1, flaw="value", label="time of a try")
    t2_ms: Quantity = key(
        None, "T2 of one qubit, with T1's share; twice `coherence_ms`", _BY_NODE, "ms",
        improves=1, flaw="inverse", label="memory T2")
    t1_ms: Quantity = key(
        None, "T1 of one qubit, at least half its T2", _BY_NODE, "ms", unset="off", improves=1,
        flaw="inverse", label="memory T1")
    link_fidelity: Quantity = key(
        None, "the fidelity of a new link, a Werner state", Along(_FIDELITY), improves=1,
        flaw="complement")
    swap_fidelity: Quantity = key(
        None, "the fidelity after a swap of two perfect links", Along(_FIDELITY, "inner node", -1),
        improves=1, flaw="complement")
    end_nodes: str | None = key(
        None, "whether the two ends store their qubits or measure them at once",
        Choice("store", "measure"),
        unset="open: measure; store for pairs; the better one with distillation")
    knowledge: str | None = key(
        None, "whether a policy sees the whole chain, or each node only what it has heard",
        Choice("global", "local"), unset="open: local")
    memories: int | Sequence[int] = key(
        1, "the memories that a node has on each side", Along(Count(1, MAX_MEMORIES), "node", 1))
    ranking: str | None = key(
        None, "which links a node with several joins first, unless the policy chooses",
        Choice(*RANKINGS), unset="longest, but the nodes' sheet takes the best order")
    herald: str = key(
        "direct", "how a link is made: by a given chance, or by photons that meet at a station",
        Choice("direct", "single_click", "double_click"))
    photon_efficiency: Quantity = key(
        1.0, "the chance that an emitted photon is detected over a lossless fibre", Along(CHANCE),
        improves=1, yields=True, flaw="odds")
    dark_count: Quantity = key(
        0.0, "the chance of a dark count in one detector and one try", Along(_DARK_COUNT),
        improves=-1, yields=True, flaw="value", label="dark count chance")
    dark_count_hz: Quantity = key(
        None, "a detector's dark counts, in place of `dark_count`", Along(Number(0)), "1/s",
        improves=-1, flaw="value", label="dark count rate")
    window_ns: Quantity = key(
        None, "how long a detector listens in a try, for `dark_count_hz`", Along(POSITIVE), "ns",
        label="detection window")
    visibility: Quantity = key(
        1.0, "the Hong-Ou-Mandel visibility of the two photons", Along(CHANCE), improves=1,
        yields=True, flaw="complement")
    bright_state: Quantity | str = key(
        BEST, "α, the chance that a node emits in a try: more links, and worse ones",
        OrWord(Number(0, 0.5, above=True), word=BEST), yields=True, label="bright state α")
    phase_noise_rad: Quantity = key(
        0.0, "the standard deviation of the phase between the two paths", Along(Number(0, 10)),
        "rad", improves=-1, yields=True, flaw="value", label="phase noise")
    clock: str | None = key(
        None, "whether all segments try in step with the longest, or each at its own pace",
        Choice("shared", "own"), unset="open: own, where lengths set the time of a try")
    distillation: bool = key(
        False, "whether the policy may hold links back, and distil two into a better one", FLAG)
    distillation_fidelity: Quantity = key(
        None, "the fidelity of each node's gate in a distillation", Along(_FIDELITY, "node", 1),
        unset="that of a swap", improves=1, flaw="complement")
    bright_state_tuned_for: str | None = key(
        None, "qrjax writes this beside a tuned α, so that α is tuned anew for other hardware",
        TEXT, compare=False)
    node_names: Sequence[str] | None = key(
        None, "the sites' names, for each node's sheet; a route gives them", Labels(),
        compare=False)
    retrieval_ms: Quantity = key(
        None, "the time in which one qubit's read-out fades by 1/e, which no node notices",
        _BY_NODE, "ms", unset="off", improves=1, flaw="inverse", label="read-out lifetime")
    retrieval_steps: Quantity = key(
        None, "`retrieval_ms` in steps", _BY_NODE, "steps", unset="off", improves=1,
        flaw="inverse", label="read-out lifetime")
    reset_ms: Quantity = key(
        None, "the time before a freed memory can try again", _RESETS,
        "ms", unset="off", improves=-1, flaw="value", is_rounded=True, label="reset time")
    reset_steps: Quantity = key(
        None, "`reset_ms` in steps, rounded up", _RESETS, "steps", unset="off", improves=-1,
        flaw="value", is_rounded=True, label="reset time")
    station_km: Quantity = key(
        None, "the distance of a link's station from its segment's left node", Along(Number(0)),
        "km", unset="half the segment", label="station position")
    station_loss_share: Quantity = key(
        None, "the share of a segment's dB that lies between its left node and its station",
        Along(Number(0, 1)), unset="the same share as of the length")
    reset_break_even: Quantity = key(
        None, "written by qrjax: the share by which a step may grow to spare one step of "
        "`reset_ms`", Number(0), unset="by a formula")
    ages: str | None = key(
        None, "whether a link ages in step with its nodes' dephasing, or with all their noise and "
        "loss", Choice("dephasing", "wear"),
        unset="open: wear, where news is instant and the two differ")
    dephasing_power: Quantity = key(
        None, "k in a qubit's dephasing exp(−(t/T2)^k); 2 is the Gaussian of ions and spins",
        Along(Number(1, 4), "node", 1), unset="1")
    dephasing_tries: Quantity = key(
        None, "the tries of a node in which its stored qubits dephase by 1/e", _BY_NODE, "tries",
        unset="off", improves=1, flaw="inverse", label="tries that a qubit outlasts")
    one_emitter: bool = key(
        False, "whether a node makes only one try at a time, on one side", FLAG)
    measured_fidelity: Quantity = key(
        None, "the fidelity of a link at its herald, with all its errors up to then",
        Along(_FIDELITY), improves=1, flaw="complement", label="measured link fidelity")
    readout_fidelity: Quantity = key(
        None, "the chance that a measured qubit is read right, in a swap or at an end",
        Along(Number(0.5, 1, above=True), "node", 1), unset="1", improves=1, flaw="complement",
        label="read-out fidelity")
    link_rate_hz: Quantity = key(
        None, "the measured rate of links for one pair of memories, in place of the efficiencies",
        Along(POSITIVE), "1/s", improves=1, flaw="inverse", label="measured link rate")
    link_rate_km: Quantity = key(
        None, "the length over which `link_rate_hz` was measured", Along(POSITIVE), "km",
        unset="each segment's own", label="length of the measured link")
    duty_cycle: Quantity = key(
        None, "the share of the time in which the chain runs, and is not being calibrated", CHANCE,
        unset="1", improves=1, flaw="complement")
    ranges: Sequence[uncertainty.Figure] | None = key(
        None, "written by qrjax: the figures that were given as ranges", uncertainty.Figures(),
        compare=False)
    # fmt: on

    def __post_init__(self) -> None:
        vars(self).update(nominal_keys(vars(self)))
        check_keys(self, "env.")
        if self.herald != "single_click" and self._has_tuned_bright_state:  # drop a tuned α
            self._set("bright_state", None)
            self._set("bright_state_tuned_for", None)
        for name, off in _OFF_AT.items():
            if equals(getattr(self, name), off):
                self._set(name, None)
        if isinstance(self.modes, int):
            self._set("modes", float(self.modes))  # `jax.grad` needs a float
        if self.knowledge is None and self.keys_of_single_qubits:  # these keys need local timers
            self._set("knowledge", "local")
        contradictions.check_herald(vars(self))
        needs_lengths = not isinstance(self, Datasheet) and not is_rate_alone(vars(self))
        contradictions.check_alternatives(vars(self), keys_of(Hardware), needs_lengths)
        self._fill_defaults()
        contradictions.check_measured(vars(self), self.keys_of_single_qubits)
        if not self.is_timed:
            contradictions.check_untimed(vars(self), keys_of(Hardware))
        contradictions.check_model(vars(self))
        contradictions.check_stations(vars(self))

    def replace(self, **changes: object) -> Hardware:
        """A copy with some keys changed. A changed key replaces the default of its alternative.

        If a list replaces a list, the new list sets the number of segments.
        """
        keys = {**self.given(), "segments": self.segments}
        lists = (name for name, _, _ in self._lists())
        if any(_is_list(changes.get(name)) for name in lists):
            del keys["segments"]
        elif isinstance(self, Datasheet):  # a datasheet's `segments` may be just the default
            keys = self.given()
        return type(self).of(keys | {"ranges": uncertainty.without(self.ranges, changes)} | changes)

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> Hardware:
        """Hardware from a mapping of keys. An unknown key raises `InputError`."""
        require_known(cls, keys := nominal_keys(keys), "env.")
        return cls(**keys)

    @classmethod
    def preset(cls, name: str, **changes: object) -> Hardware:
        """A preset such as "L20_tau1" or "nv_future". A change replaces its alternative keys."""
        return cls.from_file(preset_path("env", name, "preset"), encoding=None, **changes)

    @classmethod
    def from_file(
        cls, path: str | os.PathLike[str], *, encoding: str | None = None, **changes: object
    ) -> Hardware:
        """The chain in a YAML file of keys. A change replaces its alternative keys.

        A file with no lengths can be used with `best_layouts`, whose route supplies the lengths.
        `encoding` is the code page of a file that is not Unicode.
        """
        encoding = encoding and ENCODING("encoding", encoding)
        keys = read_env_file(Path(path).expanduser(), Hardware, encoding)
        return Datasheet.over(keys, changes, path)

    @classmethod
    def over(
        cls, base: Mapping[str, object], changes: Mapping[str, object], file: object
    ) -> Hardware:
        """`base` with `changes` applied. An error names `file`, unless a change caused it."""
        try:
            ranges = uncertainty.without(base.get("ranges"), changes)
            return cls.of(overlaid({**base, "ranges": ranges}, changes))
        except InputError as error:
            faults = str(error).splitlines()
        raise InputError(
            "\n".join(
                line
                if file is None or any(f"env.{name}=" in line for name in changes)
                else f"{file}: {line}"
                for line in faults
            )
        )

    def given(self) -> dict[str, object]:
        """The keys that are set and not at their defaults."""
        return {
            name: value
            for name, declared in keys_of(Hardware).items()
            if (value := getattr(self, name)) is not None and not equals(value, declared.default)
        }

    def as_dict(self) -> dict[str, object]:
        """Every key, as strict JSON would hold it."""
        return {name: contradictions.for_json(getattr(self, name)) for name in keys_of(Hardware)}

    def as_written(self) -> dict[str, object]:
        """The keys of a datasheet for this chain, with each range in place of its number."""
        given = self.given()
        keys = {name: value for name, value in self.as_dict().items() if name in given}
        return uncertainty.with_ranges_written_out(keys, self.figures)

    @property
    def figures(self) -> list[uncertainty.Figure]:
        """The numbers that were given as ranges. The keys themselves hold the nominal values."""
        return [one for one in self.ranges or () if one.applies_to(getattr(self, one.key, None))]

    @property
    def protocol_keys(self) -> dict[str, object]:
        """The keys that a user may leave open, with the paper's value for each open one."""
        return {name: getattr(self, name) or papers for name, papers in PAPERS.items()}

    def as_in_paper(self) -> Hardware:
        """A copy whose open keys are the paper's: instant news, storing ends and one clock."""
        return self.settled("pairs", PAPERS)

    def settled(self, objective: str, made_for: Mapping[str, object] | None = None) -> Hardware:
        """A copy with the open keys filled in, as the commands do. See `settled_keys`."""
        return self.with_keys(settled_keys(vars(self), objective, made_for))

    def as_made_for(self, made_for: Mapping[str, object]) -> Hardware:
        """A copy whose open keys follow `made_for`, the keys that a policy was made for.

        A key that would take the paper's value stays open.
        """
        keys = settled_keys(vars(self), "pairs", {**PAPERS, **made_for})
        return self.with_keys({name: keys[name] for name in keys if keys[name] != PAPERS[name]})

    def with_keys(self, protocol_keys: Mapping[str, object]) -> Hardware:
        chain = self.unchecked(**protocol_keys)
        if protocol_keys.get("knowledge") == "local" and self.swap_control:
            contradictions.check_model(vars(chain))
        return chain

    @property
    def is_timed(self) -> bool:
        """Whether a step has a duration, so that rates are per second."""
        return self.p is None or self.attempt_ms is not None

    @property
    def has_fibre(self) -> bool:
        """Whether fibre lengths are modelled, and not replaced by `p` or a measured link rate."""
        return self.p is None and not is_rate_alone(vars(self))

    @property
    def keys_of_single_qubits(self) -> list[str]:
        """The keys in use that need a timer for each qubit, which only local knowledge has."""
        return [name for name in _OF_SINGLE_QUBITS if self._is_on(name)]

    @property
    def keys_in_a_given_rate(self) -> set[str]:
        """The keys that cannot be improved alone, since `p` or a measured rate includes them."""
        if self.link_rate_hz is None:
            return set() if self.p is None else alternatives_to("p")
        lengths = LENGTH_KEYS if self.link_rate_km is None else ()
        return {*WITHIN_A_MEASURED_RATE, *lengths}

    @property
    def has_delays(self) -> bool:
        """Whether any message takes time. On one segment only a distillation's outcome does."""
        distils = self.distillation and self.end_nodes != "measure"
        return self.knowledge == "local" and (self.segments > 1 or distils)

    @property
    def lacks_bright_state(self) -> bool:
        """Whether α is still to be tuned. It then reads "best", or None after use as a pytree."""
        untuned = self.bright_state is None or isinstance(self.bright_state, str)
        return self.has_bright_state and untuned

    @property
    def has_bright_state(self) -> bool:
        """Whether α matters: for single clicks, unless both rate and fidelity were measured."""
        is_measured = self.link_rate_hz is not None and self.measured_fidelity is not None
        return self.herald == "single_click" and not is_measured

    @property
    def bright_state_follows(self) -> bool:
        """Whether qrjax chooses α: either α is still to be tuned, or unedited since tuning."""
        return self.lacks_bright_state or self._has_tuned_bright_state

    @property
    def _has_tuned_bright_state(self) -> bool:
        mark = self.bright_state_tuned_for
        return mark is not None and mark.partition("/")[0] == _digest(self.bright_state)

    @property
    def needs_tuning(self) -> bool:
        """Whether qrjax chooses α, and has not tuned it for the present values of the keys."""
        if self.lacks_bright_state or not self.bright_state_follows:
            return self.lacks_bright_state
        return not str(self.bright_state_tuned_for).startswith(self._fingerprint())

    def needs_tuning_for(self, goal: Goal) -> bool:
        """Like `needs_tuning`, but also true if α was tuned for another objective."""
        if self.needs_tuning or not self.bright_state_follows:
            return self.needs_tuning
        return self.bright_state_tuned_for != f"{self._fingerprint()}/{_digest(goal.worth)}"

    def with_tuned_bright_state(self, bright: Sequence[float], goal: Goal) -> Hardware:
        chain = self.unchecked(bright_state=tuple(bright))
        mark = f"{chain._fingerprint()}/{_digest(goal.worth)}"
        return chain.unchecked(bright_state_tuned_for=mark)

    def with_bright_state_left_open(self) -> Hardware:
        """With `best` in place of the α that qrjax has tuned. A user's own α stays."""
        if not self.bright_state_follows:
            return self
        if self.bright_state is None:  # after use as a pytree, other keys may be arrays
            return self.replace(bright_state=BEST)
        return self.unchecked(bright_state=BEST, bright_state_tuned_for=None)

    def _fingerprint(self) -> str:
        """Digests of α and of the other keys, which reveal any edit, even one made in a file."""
        others = {"segments": self.segments, **self.given()}
        others = {
            name: value for name, value in others.items() if not equals(value, PAPERS.get(name))
        }
        for name in ("bright_state_tuned_for", "node_names", "reset_break_even", "ranges"):
            others.pop(name, None)
        return f"{_digest(others.pop('bright_state', None))}/{_digest(others)}"

    def unchecked(self, **changes: object) -> Hardware:
        """A copy that skips the checks, so a search may use fractional modes or traced values."""
        changed = copy.copy(self)
        for name, value in changes.items():
            changed._set(name, value)
        return changed

    def without_distillation(self) -> Hardware:
        if not self.distillation:
            return self
        return self.unchecked(distillation=False, distillation_fidelity=None)

    @property
    def key_beyond_the_solver(self) -> str | None:
        """The first key in use that the exact solver cannot model, or None."""
        beyond = {
            "distillation": self.distillation,
            **dict.fromkeys(self.keys_of_single_qubits, self.has_delays),  # they imply delays
            "knowledge": self.has_delays,
            "memories": self.memories != 1,
            **{name: self._is_set(name) for name in _BEYOND_THE_SOLVER},
        }
        return next(filter(beyond.get, beyond), None)

    @property
    def memory_key(self) -> str:
        """The name of whichever of `MEMORY_KEYS` gives the dephasing time."""
        return next(name for name in MEMORY_KEYS if getattr(self, name) is not None)

    def node_name(self, node: int) -> str:
        return f"node {node}" if self.node_names is None else self.node_names[node]

    def is_listed(self, name: str) -> bool:
        """Whether a key is given as a list, such as one entry for each segment or node."""
        return _is_list(getattr(self, name))

    def shown(self, *names: str) -> str:
        """The first of these keys that is set, with its value, for an error to quote."""
        return contradictions.shown(vars(self), *names)

    def __repr__(self) -> str:
        keys = {"segments": self.segments, **self.given()}
        keys = uncertainty.with_ranges_written_out(keys, self.figures)
        return f"Hardware({', '.join(f'{name}={value!r}' for name, value in keys.items())})"

    def _set(self, name: str, value: object) -> None:
        object.__setattr__(self, name, value)

    def _is_set(self, name: str) -> bool:
        return getattr(self, name) is not None

    def _is_on(self, name: str) -> bool:
        return self._is_set(name) and getattr(self, name) is not False

    def _lists(self) -> Iterator[tuple[str, Along, int]]:
        """Each key that is given as a list along the chain, with its number of entries."""
        for name, declared in keys_of(Hardware).items():
            if isinstance(declared.accepts, Along) and self.is_listed(name):
                yield name, declared.accepts, len(getattr(self, name))

    def _fill_defaults(self) -> None:
        for name, along, entries in self._lists():
            shown = (
                f"env.{name}={contradictions.for_json(getattr(self, name))} has {entries} entries"
            )
            if entries - along.more > MAX_SEGMENTS:
                raise InputError(
                    f"env.{name} has {entries} entries: give at most {MAX_SEGMENTS} segments."
                )
            if self.segments is None and 1 <= entries - along.more <= MAX_SEGMENTS:
                self._set("segments", entries - along.more)
            if self.segments is None:
                raise InputError(f"{shown}: give one number, or one for each {along.part}.")
            if entries != self.segments + along.more:
                raise InputError(
                    f"{shown} but env.segments={self.segments}: give one number, "
                    f"or one for each {along.part}, {self.segments + along.more} in all."
                )
        for name, declared in keys_of(Hardware).items():
            alternatives = alternatives_to(name) - ({"p"} if name in IDLE_BESIDE_P else set())
            used = name not in UNUSED_BY[self.herald]
            if used and not self._is_set(name) and not any(map(self._is_set, alternatives)):
                self._set(name, declared.default)


class Datasheet(Hardware):
    """Hardware with no fibre lengths yet. Given a length, `of` returns plain `Hardware`."""

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> Hardware:
        has_lengths = any(keys.get(name) is not None for name in LENGTH_KEYS)
        return Hardware.of(keys) if has_lengths or is_rate_alone(keys) else super().of(keys)


def nominal_keys(values: Mapping[str, Any]) -> dict[str, Any]:
    """`env.` keys with a number in place of each range, and with the ranges under `ranges`."""
    return uncertainty.with_nominal_values(values, _KEYS)


_KEYS = keys_of(Hardware)


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:8]


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
