"""The settings of a run, which every posterior carries and every saved file holds."""

from dataclasses import asdict, dataclass, field, fields

from numpyro_dagmix._files import Json
from numpyro_dagmix._run.schedule import Schedule

_ALWAYS_LISTED = ("sampler", "known_groups", "dag_proposals", "num_chains", "slots_full", "until")


@dataclass(frozen=True)
class Run:
    """How a posterior is sampled, and how far sampling has come. The names are those in files."""

    sampler: str = "collapsed"
    known_groups: bool = False  # the partition was given, so no cluster is ever new
    num_subgroups: int | None = None  # the number of clusters, if that was given
    dag_proposals: int | None = None
    num_chains: int = 1
    schedule: Schedule = field(default_factory=lambda: Schedule(0, 1, 0, None))
    slots_full: bool = False  # in some kept draw
    seed: int | None = None  # None where NumPyro's MCMC held the keys
    until: str = "all"  # what the run waits for or, if its length is fixed, is judged by
    effects: list[Json] = field(default_factory=list)  # that "answers" also waits for
    call: Json = field(default_factory=dict)  # the arguments that repeat the run
    composed: bool = False  # the mixture is one block of a user's model
    concentration_from_model: bool = False  # whose prior on it no `Prior` can express
    # `Posterior.term` was sampled with the mixture, and the run judged by it.
    with_term: bool = False

    @property
    def warmup(self) -> int:
        """The sweep at which adaptation ends, however many more are discarded later."""
        return self.call.get("num_warmup", self.schedule.num_warmup)

    @property
    def short_chains(self) -> bool:
        """Whether the run has many short chains, which are judged by their answers."""
        return self.until == "answers"

    @classmethod
    def from_json(cls, settings: Json) -> "Run":
        """The inverse of `to_json`. What an older file lacks takes its default."""

        def among(kind: type) -> Json:
            return {f.name: settings[f.name] for f in fields(kind) if f.name in settings}

        return cls(**among(cls), schedule=Schedule(**asdict(cls().schedule) | among(Schedule)))

    def to_json(self) -> Json:
        """One flat dictionary, without the settings that do not apply to this kind of run."""
        own, unset = asdict(self), asdict(Run())
        listed = {k: v for k, v in own.items() if k in _ALWAYS_LISTED or v != unset[k]}
        listed.pop("schedule", None)
        return listed | own["schedule"]
