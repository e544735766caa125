"""One run of the engine. This file is started as a script, in the folder that holds model.inp.

The engine keeps global state, may crash and has no time limit, so it gets a process of its own.
That process imports as little as it can, since its start-up is paid on every run.
"""

import sys

ENGINE_ERROR = 3  # exit code; 1 means that Python itself failed


def main(library_folder: str) -> int:
    """Run model.inp; print the engine's version and its three continuity errors in percent."""
    sys.path.append(library_folder)
    from swmm.toolkit import _solver as solver  # the public module only wraps it, and loads slowly

    try:
        solver.swmm_open("model.inp", "model.rpt", "model.out")
        solver.swmm_start(1)
        while solver.swmm_stride(2**31 - 1):
            pass
        solver.swmm_end()
        balance = solver.swmm_get_mass_balance()
    except Exception as error:  # the toolkit raises nothing more specific
        print(error)
        return ENGINE_ERROR
    finally:
        solver.swmm_close()
    print("\nfinished", solver.swmm_version_info(), *balance)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
