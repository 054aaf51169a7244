// Keeps one Task for each name in each Greeting, and counts those that have completed.
import { connect, Informer, managerKey, ownedBy, Reconciler, Tasks } from "orchctl";

/** @typedef {import("orchctl").ApiObject & { spec: { word: string, names: string[] }, status?: { greeted: number } }} Greeting */
/** @type {import("orchctl").Kind<Greeting>} */
const Greetings = {
  apiVersion: "example.com/v1",
  kind: "Greeting",
  plural: "greetings",
  namespaced: true,
};

const client = connect();
const greetings = new Informer(client, Greetings);
const tasks = new Informer(client, Tasks);
const tasksOf = tasks.index(managerKey(Greetings));

/** @param {string} key */
async function reconcile(key) {
  const greeting = greetings.get(key);
  // Its Tasks are deleted along with it, because it owns them.
  if (greeting === undefined || greeting.metadata.deletionTimestamp) {
    return;
  }
  const { name, namespace } = greeting.metadata;
  const wanted = new Map(
    greeting.spec.names.map((who) => [
      `${name}-${who}`,
      ["echo", `${greeting.spec.word}, ${who}!`],
    ]),
  );

  for (const task of tasksOf(key)) {
    if (!wanted.has(task.metadata.name)) {
      await client.delete(Tasks, task.metadata);
    }
  }
  for (const [taskName, command] of wanted) {
    const metadata = { name: taskName, namespace, ownerReferences: [ownedBy(greeting)] };
    if (tasks.get(metadata) === undefined) {
      await client.create(Tasks, { metadata, spec: { command } });
    } else {
      await client.patch(Tasks, metadata, { spec: { command } });
    }
  }
  const greeted = [...tasksOf(key)].filter((task) => task.status.phase === "Completed").length;
  await client.updateStatus(Greetings, greeting, { greeted });
}

const stop = new AbortController();
process.once("SIGINT", () => stop.abort()).once("SIGTERM", () => stop.abort());
await new Reconciler({ reconcile })
  .watch(greetings)
  .watch(tasks, managerKey(Greetings))
  .run(stop.signal);
