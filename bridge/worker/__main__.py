from bridge.worker.process import main

main()
