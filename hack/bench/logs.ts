import { Cluster } from "../lab/cluster.ts";
import { chain, pipeline } from "../lab/manifests.ts";
import { type Bench, memoryOf, report, seconds, verdict } from "./measure.ts";

/** 80 of these make just over 1 GiB, and one is within the limit of an attempt's log. */
const LINES = 135_000;
const TASKS = 80;

/** Searches a Run's saved logs, in lines of 100 bytes, for what one line of each task has. */
export const search: Bench = {
  needs: [],
  async run({ local }) {
    const cluster = await Cluster.start(local, { flags: ["--no-agent"] });
    await cluster.addNode(local);
    const command = `seq -f 'GET /orders/%075.0f 200 in 12 ms' ${LINES}; echo timeout after 30 s`;
    await cluster.apply(pipeline("logs", { tasks: chain(TASKS, () => ({ command })) }), "--wait");
    await cluster.server.restart();

    const { child } = cluster.server;
    const resident = memoryOf(child);
    for (const pattern of ["timeout", "(?i)error|timeout"]) {
      const time = await seconds(async () => {
        const found = await cluster.ctl("logs", "run/logs-1", "--grep", pattern);
        if (found.split("\n").length !== TASKS) throw new Error(`${pattern} found ${found}`);
      });
      report(`1 GiB, for ${pattern}`, [time], "s");
    }
    verdict("MB added to the server", memoryOf(child, "VmHWM") - resident, { atMost: 100 });
  },
};
