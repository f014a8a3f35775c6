"""When the work on one of a user's objects may be shared among copies of it.

The rule is that no result may depend on the number of workers. Work that is defined as a run on a
fresh copy, as each run of ``compare`` or a sweep is, can always be sent. Any other work is shared
among copies only after :func:`may_copy` has passed the object. Until then it stays in the caller's
process, as the single row of a user's policy in a benchmark always does.
"""

import contextlib
import pickle
import random
import sys
from collections.abc import Callable, Mapping

import numpy as np

from ett_gym._workers import definitions, sources
from ett_gym._workers.shipping import pickling
from ett_gym._workers.shipping.module_values import Values
from ett_gym._workers.shipping.payloads import LARGEST_ASIDE, pickled_with_values, project_of


def may_copy(trial: Callable[[], bool], keeps_no_state: object = None) -> bool:
    """Whether copies will give what the original would.

    The ``trial`` runs the object here, and returns false if it sees that they will not. An object
    that nothing resets between its jobs, such as a policy, is given as ``keeps_no_state``. The
    trial must then leave no trace in it.
    """
    if keeps_no_state is None:
        return trial()
    before = footprint(keeps_no_state)
    return trial() and left_no_trace(keeps_no_state, before)


def footprint(value: object) -> dict[str, object] | None:
    """What differs afterwards if running it changes it, a module's values or a global generator.

    None if it cannot travel, or has parts in which a change could not be seen.
    """
    found: dict[str, object] = {"random()": random.getstate()}
    found["numpy()"] = pickle.dumps(np.random.get_state())  # noqa: NPY002
    torch = sys.modules.get("torch")
    if torch:
        found["torch()"] = torch.get_rng_state().numpy().tobytes()
    try:
        project = project_of(value)
        with project or contextlib.nullcontext(), pickling.the_rest_by_value():
            pickled = pickled_with_values(value, project)
            modules = definitions.importable_modules()
            for name in modules.keys() - pickled.values.modules:
                found[name] = Values.of([name], limit=LARGEST_ASIDE)[0].content
    except Exception:
        return None
    has_texts = all(sources.source_of(modules[name]) for name in pickled.values.modules)
    is_whole = all(entry.start is not None for entry in pickled.values.entries)
    return (
        found | {"": (pickled.content, pickled.values.content)} if has_texts and is_whole else None
    )


def left_no_trace(value: object, before: Mapping[str, object] | None) -> bool:
    """Whether its :func:`footprint` is still the same. It may have imported more modules."""
    if before is None or (after := footprint(value)) is None:
        return False
    return all(after.get(name) == part for name, part in before.items())
