"""Calling a function in a process that has compiled nothing and allocated nothing."""

import multiprocessing
import signal
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from kinetic.runtime.errors import InputError, RunError

Result = TypeVar("Result")


def in_fresh_process(function: Callable[..., Result], *arguments: Any) -> Result:
    """Raises `RunError` if the function raises or the process dies, as it may when memory runs out."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_serve, args=(sender, function, arguments), daemon=True)
    process.start()
    sender.close()
    try:
        failure, result = receiver.recv()
    except EOFError:
        process.join()
        raise RunError(
            f"Its process died with status {process.exitcode}, perhaps for lack of memory."
        ) from None
    finally:
        process.kill()  # and wait, so that the next process finds the device free
        process.join()
        receiver.close()
    if failure:
        raise RunError(failure)
    return result


def _serve(sender: Connection, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears Ctrl-C, and ends this process
    try:
        sender.send((None, function(*arguments)))
    except (InputError, RunError) as error:
        sender.send((str(error), None))
    except Exception as error:  # a device's own errors, which must not cost the other cases
        sender.send((f"{type(error).__name__}: {error}".partition("\n")[0], None))
