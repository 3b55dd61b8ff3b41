"""wandb, kept at arm's length: it runs on its own thread, so it can neither stall nor end a job."""

from __future__ import annotations

import netrc
import os
import queue
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

_START_SECONDS = 10.0
_FINISH_SECONDS = 20.0


def logged_in() -> bool:
    """Whether wandb would find a key without asking for one."""
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    try:
        return host in netrc.netrc(os.environ.get("NETRC")).hosts
    except (OSError, ValueError, netrc.NetrcParseError):
        return False


def resolve_mode(mode: str) -> str:
    """Online only with a key, since wandb would otherwise prompt for one."""
    if mode == "auto":
        mode = os.environ.get("WANDB_MODE") or ("online" if logged_in() else "offline")
    if mode == "online" and not logged_in():
        _warn("no API key was found, so this run is logged offline")
        return "offline"
    return mode


def _warn(message: str) -> None:
    print(f"wandb: {message}.", file=sys.stderr)


class Tracker:
    """One wandb run. `options` are the `wandb.` keys; a known `run_id` continues that run."""

    def __init__(
        self,
        folder: Path,
        run_id: str,
        command: str,
        config: dict[str, Any],
        options: dict[str, Any],
    ) -> None:
        self._tasks: queue.SimpleQueue[Callable[[Any, Any], None] | None] = queue.SimpleQueue()
        arguments = {**options, "mode": resolve_mode(options["mode"]), "dir": str(folder.resolve())}
        arguments |= {"id": run_id, "job_type": command, "config": config, "reinit": "create_new"}
        self._alive = arguments["mode"] != "disabled"
        self._thread = threading.Thread(target=self._serve, args=(arguments,), daemon=True)
        if self._alive:
            self._thread.start()

    def _serve(self, arguments: dict[str, Any]) -> None:
        try:
            import wandb

            run = self._start(wandb, arguments)
            try:
                run.define_metric("train/*", step_metric="train/steps")
                while (task := self._tasks.get()) is not None:
                    task(wandb, run)
            finally:
                run.finish()
        except Exception as error:
            self._alive = False
            _warn(f"tracking stopped ({error}), and the job goes on without it")

    @staticmethod
    def _start(wandb: Any, arguments: dict[str, Any]) -> Any:
        settings = wandb.Settings(
            console="off", silent=True, init_timeout=_START_SECONDS, finish_timeout=_FINISH_SECONDS
        )
        if arguments["mode"] == "online":
            try:
                return wandb.init(**arguments, settings=settings, resume="allow")
            except Exception as error:
                _warn(
                    f"the server did not answer ({type(error).__name__}), "
                    "so this run is logged offline"
                )
                arguments = {**arguments, "mode": "offline"}
        return wandb.init(**arguments, settings=settings)

    def _send(self, task: Callable[[Any, Any], None]) -> None:
        if self._alive:
            self._tasks.put(task)

    def log(self, metrics: dict[str, float]) -> None:
        """A point of the curves. They run over train/steps, which a resumed run may repeat."""
        self._send(
            lambda _, run: run.log({f"train/{name}": value for name, value in metrics.items()})
        )

    def log_result(self, policies: dict[str, dict[str, Any]], pictures: list[Path]) -> None:
        columns = ["key_rate", "error", "method", "raw_rate", "xx", "zz"]
        rows = [[name, *(entry[column] for column in columns)] for name, entry in policies.items()]

        def send(wandb: Any, run: Any) -> None:
            images = {path.stem: wandb.Image(str(path)) for path in pictures}
            run.log({"policies": wandb.Table(columns=["policy", *columns], data=rows), **images})
            run.summary.update(
                {f"{name}/{key}": policies[name][key] for name in policies for key in columns[:2]}
            )

        self._send(send)

    def close(self) -> None:
        if self._thread.is_alive():
            self._tasks.put(None)
            self._thread.join(_START_SECONDS + _FINISH_SECONDS)
            if self._thread.is_alive():
                _warn("it did not finish in time; `wandb sync` sends the rest")
