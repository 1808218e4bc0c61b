"""A minimal sequence: python examples/follow_plans.py SERVER_PORT FEEDBACK_PORT"""

import sys

from ksteer_gadgets.algorithms.fourier import to_kspace
from ksteer_gadgets.mrd import flags, messages
from ksteer_gadgets.mrd.connection import Connection
from ksteer_gadgets.mrd.header import Encoding, Header, Space
from ksteer_gadgets.mrd.header_xml import header_to_xml
from ksteer_gadgets.planning.plan import Plan
from ksteer_sequences.feedback import PlanReceiver, new_scan_id
from ksteer_sequences.phantoms import head_slice

kspace, space, scan = to_kspace(head_slice((64, 64)))[None], Space((1, 64, 64), (5, 256, 256)), new_scan_id()
header = Header(encodings=[Encoding(encoded=space, recon=space)], user_parameters={"ksteer_scan": scan})
host, port, feedback_port = "127.0.0.1", int(sys.argv[1]), int(sys.argv[2])

with Connection.open(host, port) as server, PlanReceiver(host, feedback_port, scan) as plans:
    server.send(messages.ConfigName("planned-pocs"), messages.HeaderXml(header_to_xml(header)))
    for frame in range(3):  # Frame 0 is fully sampled; each frame's last readout brings the next plan.
        plan = plans.wait(Plan(lines=range(24, 40)), 10, frame=frame) if frame else Plan(lines=range(64))
        for number, line in enumerate(plan.lines or (), 1):
            head = {"kspace_encode_step_1": line, "flags": flags.LAST_IN_SLICE * (number == len(plan))}
            server.send(messages.Readout.from_array(kspace[:, line], None, repetition=frame, **head))
    server.send(messages.Close())
    replies = list(iter(server.receive, messages.Close()))
print(sum(isinstance(reply, messages.Image) for reply in replies), "images; fallbacks:", plans.fallbacks)
