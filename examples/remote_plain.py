"""Remote control with nothing but pyzmq. Start ``testbed serve`` first."""

import sys
import time

import zmq

link = zmq.Context().socket(zmq.REQ)
link.connect(sys.argv[1] if sys.argv[1:] else "tcp://127.0.0.1:5555")


def call(method, **params):
    link.send_json({"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
    reply = link.recv_json()
    return reply["result"] if "result" in reply else sys.exit(reply["error"]["message"])


call("start", tx=2, rx=2, snr="-12:-8:2", frames=50, seed=1)
while call("status")["state"] != "idle":
    time.sleep(0.2)
print([(point["snr_db"], point["ber"]) for point in call("results")["points"]])
