"""Print made-up page loads as JSON Lines for ever, with a bad one now and then.

It stands in for your own source of events. Its argument is the number of events a second.
"""

import itertools
import json
import random
import sys
import time

pause = 1 / float(sys.argv[1])
for number in itertools.count(1):
    event = {
        "user": f"u{random.randrange(1000)}",
        "page": random.choice(["/", "/search", "/cart"]),
        "ms": "timeout" if number % 50 == 0 else round(random.lognormvariate(6, 0.8)),
    }
    print(json.dumps(event), flush=True)
    time.sleep(pause)
