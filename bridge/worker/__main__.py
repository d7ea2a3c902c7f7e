import gc

gc.disable()  # imports make no garbage, and looking for some takes a fifth of their time

from bridge.worker.process import main  # noqa: E402

gc.freeze()
gc.enable()
main()
gc.freeze()  # nor does a process that ends need to look for any
