"""The `dagmix` command. Nothing heavy is imported until the arguments are known to be sound."""

import gc
import sys
import warnings
from collections.abc import Sequence

from numpyro_dagmix._app.answering import as_flag, line_to_copy, questions
from numpyro_dagmix._app.arguments import parse
from numpyro_dagmix._app.output import FIT_FILES, STUDY_FILES, Folder, demo_folder, say
from numpyro_dagmix._asking import AmbiguityError
from numpyro_dagmix._errors import DagmixWarning
from numpyro_dagmix._words import printable, spelling

FAILED, BAD_INPUT, NOT_CONVERGED, INTERRUPTED = 1, 2, 3, 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or the program's own, and return its exit code."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    if argv is None:  # imports and tracing make many objects, and few that are garbage
        gc.set_threshold(100_000)
    folder, argv = None, sys.argv[1:] if argv is None else argv
    try:
        options = parse(argv)
        names = STUDY_FILES if options.command == "effect" else FIT_FILES
        folder = Folder(options.out or demo_folder(), options.overwrite, names)
        folder.check(None if options.command == "demo" else options.table)
        from numpyro_dagmix._app import commands
        from numpyro_dagmix._xla.compilation import cache_compilation

        if not options.no_cache:
            cache_compilation()
        with warnings.catch_warnings(), spelling(as_flag):
            # The summary and the report give these, in the command's own terms.
            warnings.simplefilter("ignore", DagmixWarning)
            converged = commands.RUN[options.command](options, folder)
    except KeyboardInterrupt:
        say(f"\nStopped.{folder.how_to_resume() if folder else ''}", sys.stderr)
        return INTERRUPTED
    except AmbiguityError as error:
        say(f"dagmix: error: {questions(error)}", sys.stderr)
        say("\nIf the first answer to each is right, run:", sys.stderr)
        print(printable(line_to_copy(error, argv)), file=sys.stderr)  # unwrapped, to be copied
        return BAD_INPUT
    except (ValueError, ImportError) as error:
        say(f"dagmix: error: {error}", sys.stderr)
        return BAD_INPUT
    except (OSError, MemoryError) as error:
        reason = str(error) or "out of memory"
        say(f"dagmix: error: {reason}.{folder.how_to_resume() if folder else ''}", sys.stderr)
        return FAILED
    return NOT_CONVERGED if options.strict and not converged else 0
