"""How a fit is sampled."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from hashlib import sha256
from typing import Any

import numpy as np

from bayes_dlm._support.arguments import Seed, choice, probability, whole
from bayes_dlm.components.specification import Specification, layout_of
from bayes_dlm.inference.options import is_plain
from bayes_dlm.solvers.abilities import Latent


def integer_seed(seed: Seed) -> int:
    """Return a seed as an integer that can be saved; None takes a fresh one."""
    if isinstance(seed, int | np.integer) and 0 <= seed < 2**63:
        return int(seed)
    return int(np.random.default_rng(seed).integers(2**63))


def sampler_for(spec: Any, sampler: str | None) -> str:
    """Return the sampler that was asked for, or else the model's default."""
    if sampler is not None:
        return sampler
    if not isinstance(spec, Specification):  # several series, whose noises are vectors
        return "nutpie"
    layout = layout_of(spec)
    has_latents = issubclass(layout.solver, Latent)
    return "independence" if has_latents and not any(p.shape for p in layout.parameters) else "nutpie"


@dataclass(frozen=True)
class Settings:
    """The arguments of ``fit``, kept so that a refit can repeat them."""

    seed: int
    draws: int = 1000
    tune: int = 1000
    chains: int = 4
    target_accept: float = 0.95
    sampler: str = "nutpie"
    cores: int | None = None
    progressbar: bool = True
    options: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, seed: Seed, given: Mapping[str, Any], spec: Any) -> "Settings":
        """Return the settings for keyword arguments like those of ``fit``, refusing any that is unknown."""
        known = [field.name for field in fields(cls) if field.name not in ("seed", "options")]
        chosen = {choice("setting", name, known): value for name, value in given.items()}
        if spec is not None:
            chosen["sampler"] = sampler_for(spec, chosen.get("sampler"))
        return cls(integer_seed(seed), **chosen)

    def for_job(self, key: Any) -> "Settings":
        """Return quiet settings whose seed depends on the job's key alone, and not on when or where it runs."""
        digest = sha256(f"{self.seed}/{key}".encode()).digest()
        return replace(self, seed=int.from_bytes(digest[:7]), progressbar=False)

    def for_member(self, number: int, spec: Specification) -> "Settings":
        """Return those of one model among several: with a seed of its own, and NUTS if nothing else can sample it."""
        needs_nuts = self.sampler == "independence" and any(p.shape for p in layout_of(spec).parameters if p.free)
        return replace(self.for_job(number), sampler="nutpie" if needs_nuts else self.sampler)

    def for_a_worker(self) -> "Settings":
        """Keep PyMC from starting a process for each chain, which a worker process cannot do.

        The other workers fill the cores, so by default the independence sampler takes one thread too.
        """
        alone = self.sampler == "pymc" or (self.sampler == "independence" and self.cores is None)
        return replace(self, cores=1) if alone else self

    def to_save(self) -> dict[str, Any]:
        """Return the settings by name, without any option that is a live object."""
        options = {name: value for name, value in self.options.items() if is_plain(value)}
        return {field.name: getattr(self, field.name) for field in fields(self)} | {"options": options}

    def __post_init__(self) -> None:
        for name in ("draws", "tune", "chains", *["cores"] * (self.cores is not None)):
            object.__setattr__(self, name, whole(name, getattr(self, name)))
        object.__setattr__(self, "target_accept", probability("target_accept", self.target_accept))
        choice("sampler", self.sampler, ("nutpie", "pymc", "independence"))
