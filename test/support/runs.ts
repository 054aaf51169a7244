import { Runs } from "../../api/objects/run.ts";

/** By step. A reason that says more than the phase stands in its place. */
export async function phasesOf(cluster, run) {
  const telling = ["Reused", "ConditionFalse", "InvalidStep"];
  const tasks = await cluster.tasks(`orchctl.dev/run=${run}`);
  return Object.fromEntries(
    tasks.map(({ metadata, status }) => [
      metadata.name.slice(run.length + 1),
      telling.includes(status.reason) ? status.reason : status.phase,
    ]),
  );
}

/** A Pipeline's Runs, oldest first. */
export async function runsOf(cluster, pipeline) {
  const labelSelector = `orchctl.dev/pipeline=${pipeline}`;
  const { items } = await cluster.client.list(Runs, { labelSelector });
  return items.toSorted((a, b) => a.spec.number - b.spec.number);
}

/** Its status, once it has ended. */
export async function ended(cluster, run) {
  await cluster.try("wait", `run/${run}`, "--timeout", "100s");
  return (await cluster.json("get", `run/${run}`)).status;
}
