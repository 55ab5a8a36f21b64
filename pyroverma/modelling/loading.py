"""Bundled models, and models in users' files."""

import inspect
import os
import runpy
import sys
from pathlib import Path
from typing import Any

from pyroverma.errors import ModelError, PyrovermaError, suggest
from pyroverma.graph.mixed import names
from pyroverma.modelling.causal_model import CausalModel


def bundled() -> dict[str, Path]:
    """The bundled models by name. A wheel carries them inside the package; a clone, beside it."""
    package = Path(__file__).resolve().parent.parent
    folder = package / "models" if (package / "models").is_dir() else package.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("[a-z]*.py"))}


def load_model(name_or_path: str | os.PathLike[str], **params: Any) -> CausalModel:
    """A bundled model by name, or `"file.py:function"`.

    `params` are the model's keyword arguments, except `latent`, which names hidden sites.
    The file is run as Python, and may define a `CausalModel` instead of a function.
    """
    spec = os.fspath(name_or_path)
    latent = params.pop("latent", ())
    if spec in bundled():
        path, name = bundled()[spec], spec
    elif ".py:" in spec:
        file, name = spec.rsplit(":", 1)
        path = Path(file)
    elif spec.endswith(".py"):
        path, name = Path(spec), Path(spec).stem
    else:
        raise ModelError(
            f"No bundled model is called {spec!r}. {suggest(spec, bundled())} "
            "Name your own as file.py:function."
        )
    found = _definitions(path)
    if name not in found:
        raise ModelError(f"{path} defines no model {name!r}. {suggest(name, found)}")
    model = found[name]
    if isinstance(model, CausalModel):
        return with_params(model, params, latent) if params or latent else model
    _require_arguments(model, params)
    return CausalModel(model, latent, kwargs=params)


def with_params(model: CausalModel, params: dict[str, Any], latent: Any = ()) -> CausalModel:
    """The same model with other keyword arguments."""
    _require_arguments(model.fn, params)
    return model._like(latent=names(latent), kwargs=model.kwargs | params)


def _require_arguments(fn: Any, params: dict[str, Any]) -> None:
    known = inspect.signature(fn).parameters
    if not any(p.kind is p.VAR_KEYWORD for p in known.values()):
        for key in params.keys() - known.keys():
            raise ModelError(f"The model has no parameter {key!r}. {suggest(key, known)}")


def _definitions(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise ModelError(f"There is no model file {path}.")
    folder = str(path.resolve().parent)
    sys.path.insert(0, folder)  # as for a script: the file may import its neighbours
    try:
        found = runpy.run_path(str(path), run_name=f"pyroverma_model_{path.stem}")
    except PyrovermaError:
        raise
    except Exception as error:
        raise ModelError(f"Running {path} raised {type(error).__name__}: {error}") from error
    finally:
        sys.path.remove(folder)
    return {name: item for name, item in found.items() if callable(item)}
