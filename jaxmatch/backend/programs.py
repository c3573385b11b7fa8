"""Compiled programs that are freed once their models are gone.

A domain is static, so each new band compiles programs of its own, tens of megabytes of them. JAX
keeps a program for as long as its function lives, which for a module's function is for ever. So
each domain gets its own copy of the function, and dropping the copy empties JAX's caches of it.
"""

import inspect
import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import wraps
from operator import attrgetter
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar
from weakref import WeakValueDictionary

import jax
import numpy as np

from jaxmatch.backend.compiler import is_tracing
from jaxmatch.backend.trees import Partitioned
from jaxmatch.domain import Domain

M = TypeVar("M")
R = TypeVar("R")
P = ParamSpec("P")

# So many domains keep their programs with no model alive, for one that is loaded or built again.
SPARE_DOMAINS = 6


class _Programs(NamedTuple):
    """A domain's jitted functions, and by their ids the live objects that may call them."""

    functions: dict[Hashable, Callable[..., Any]]
    owners: WeakValueDictionary[int, Any]


# The least recently used comes first.
_BY_DOMAIN: dict[Domain, _Programs] = {}
_LOCK = threading.RLock()


def domain_jit(
    domain: Domain, function: Callable[..., R], jit: Callable[..., Any] = jax.jit, **settings: Any
) -> Callable[..., R]:
    """`jit(function, **settings)`, for arguments that hold this domain. Ask anew for each call."""
    key = function, jit, *settings.items()
    with _LOCK:
        functions = _programs(domain).functions
        if key not in functions:
            copy = wraps(function)(lambda *arguments, **named: function(*arguments, **named))
            functions[key] = jit(copy, **settings)
        return functions[key]


def keep_programs(domain: Domain, owner: object) -> None:
    """Keep the domain's programs for as long as `owner` lives."""
    if is_tracing():  # A trace may hold on to its copy of a model, which would then never go.
        return
    with _LOCK:
        owners = _programs(domain).owners
        # A tuple takes no weak reference, so its arrays stand for it.
        for each in jax.tree.leaves(owner) if isinstance(owner, tuple) else [owner]:
            if isinstance(each, jax.Array | np.ndarray) or each is owner:
                with suppress(TypeError):
                    owners[id(each)] = each


def model_jit(
    function: Callable[Concatenate[M, P], R],
    domain_of: Callable[[M], Domain] = attrgetter("domain"),
    **settings: Any,
) -> Callable[Concatenate[M, P], R]:
    """`jax.jit` for a function whose first argument is or holds a model, whatever its leaves."""
    first = next(iter(inspect.signature(function).parameters))

    @wraps(function)
    def of_parts(parts: Any, *rest: Any, **named: Any) -> R:
        return function(parts.whole(), *rest, **named)

    @wraps(function)
    def call(*arguments: Any, **named: Any) -> R:
        model, *rest = arguments or [named.pop(first)]
        domain = domain_of(model)
        keep_programs(domain, model)
        return domain_jit(domain, of_parts, **settings)(Partitioned.of(model), *rest, **named)

    return call


def _programs(domain: Domain) -> _Programs:
    """The domain's entry, now the most recent. A new one pushes out the oldest without owners."""
    programs = _BY_DOMAIN.pop(domain, None)
    if programs is None:
        programs = _Programs({}, WeakValueDictionary())
        unowned = [each for each, held in _BY_DOMAIN.items() if not held.owners]
        for each in unowned[:-SPARE_DOMAINS]:
            del _BY_DOMAIN[each]
    _BY_DOMAIN[domain] = programs
    return programs
