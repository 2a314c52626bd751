"""From a log to a plot: python plot_run.py run.qkdlog run.png. It needs pandas and matplotlib."""

import sys

import qkdpost

log, picture = sys.argv[1:]
blocks = qkdpost.to_dataframe(qkdpost.replay(log, changes={"block.key_detections": 2e5}))
blocks["QBER (%)"] = 100 * blocks["test_error_rate"]
columns = ["total_loss_db", "QBER (%)", "key_rate_hz"]
axes = blocks.plot(x="end_s", y=columns, subplots=True, marker="o", xlabel="the link's time (s)")
axes[0].figure.savefig(picture)
