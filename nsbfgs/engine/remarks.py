"""What a message adds to the verdict: how fast f still fell, and the options that had no effect."""

from collections.abc import Iterator

from nsbfgs.base.result import Reason, Result
from nsbfgs.engine.options import RunOptions
from nsbfgs.engine.progress import LAST_PART
from nsbfgs.engine.search import Search


def recent_fall(search: Search) -> str:
    """At a limit, this is about what is left to gain, unless f is on a plateau."""
    progress = search.progress
    nfev = search.budget.nfev
    if not progress.calls or progress.calls[0] >= nfev:
        return ""
    since = max((1 - LAST_PART) * nfev // 1, progress.calls[0])
    fall = progress.f_at(since) - search.best.f
    amount = f"fell by {fall:.1e}" if fall else "did not fall"
    return f" Over the last {nfev - since:.0f} calls, f {amount}."


def remarks(options: RunOptions, search: Search, result: Result) -> Iterator[str]:
    has_own_end = result.success and result.reason is not Reason.FTARGET
    if has_own_end and options.ftarget is not None:
        yield f"f is still {result.fun - options.ftarget:.1e} above ftarget."
    if has_own_end and search.cuts.gaptol is not None and result.reason is not Reason.PROVED:
        yield f"The gap of gaptol is not proved, since {_lack_of_proof(search, result)}."
    took_differences = not search.exact_gradient and search.budget.njev
    if options.workers not in (None, 1) and result.success and not took_differences:
        yield "workers had no effect, since it serves only finite differences."


def _lack_of_proof(search: Search, result: Result) -> str:
    if not search.cuts.are_exact:
        return "the Jacobian of a constraint comes from differences"
    if not search.cuts.may_be_convex:
        return "the problem is not convex"
    if not search.box.closed:
        return "that needs both bounds on every variable"
    if result.cut is None:
        return "no plane was found that lies under f"
    return f"the lower bound is still {result.fun - result.cut.lower_bound:.1e} below fun"
