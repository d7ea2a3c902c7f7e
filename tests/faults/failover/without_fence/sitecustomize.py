"""With this folder on PYTHONPATH, a worker ignores the lease's deadline. The campaign must then fail."""

import sys

if "bridge.worker" in sys.orig_argv:
    from bridge.worker.fence import Fence

    Fence.check = lambda self: None
