import type { CommandEntry, Commands } from "./command-entry.ts";

function group(
  name: string,
  entries: Record<string, [summary: string, load: CommandEntry["load"]]>,
): Commands {
  return Object.fromEntries(
    Object.entries(entries).map(([command, [summary, load]]) => [
      command,
      { group: `${name}:`, summary, load },
    ]),
  );
}

export const COMMANDS: Commands = {
  ...group("Run things", {
    deploy: [
      "Build a project and roll it out, and go back if it fails",
      () => import("./commands/deploy.ts"),
    ],
    rollback: ["Return a project to an earlier Release", () => import("./commands/rollback.ts")],
    build: ["Build an image on the cluster", () => import("./commands/build.ts")],
    apply: ["Create or update objects from files", () => import("./commands/apply.ts")],
    run: ["Run a file or one task, and stream its output", () => import("./commands/run.ts")],
    start: ["Start a Run of a pipeline", () => import("./commands/start.ts")],
    stop: ["Stop a task, Run or Release, and keep its record", () => import("./commands/stop.ts")],
    restart: [
      "Start a task, Deployment or DaemonSet afresh",
      () => import("./commands/restart.ts"),
    ],
    retry: ["Run again what did not succeed in a Run", () => import("./commands/retry.ts")],
    artifact: ["List or download what a Run's steps saved", () => import("./commands/artifact.ts")],
    approve: ["Open a manual gate", () => import("./commands/approve.ts")],
    scale: ["Set the number of replicas", () => import("./commands/scale.ts")],
    rollout: ["Follow, undo or rebalance a rollout", () => import("./commands/rollout.ts")],
    delete: ["Delete objects, and what they own", () => import("./commands/delete.ts")],
  }),
  ...group("Look", {
    get: ["List objects", () => import("./commands/get.ts")],
    describe: ["Show objects in full, with their events", () => import("./commands/describe.ts")],
    why: ["Find out why something is stuck or has failed", () => import("./commands/why.ts")],
    graph: [
      "Draw a pipeline, a Release, or a Run and its timeline",
      () => import("./commands/graph.ts"),
    ],
    dashboard: ["Open the cluster in a browser", () => import("./commands/dashboard.ts")],
    logs: [
      "Print the output of a task, Run, Release or Deployment",
      () => import("./commands/logs.ts"),
    ],
    events: ["List what has happened lately", () => import("./commands/events.ts")],
    top: ["Show what nodes or tasks are using", () => import("./commands/top.ts")],
    wait: ["Wait until objects reach a state", () => import("./commands/wait.ts")],
    exec: ["Run a command in a task", () => import("./commands/exec.ts")],
    cp: ["Copy files to or from a task or a Volume", () => import("./commands/cp.ts")],
    "port-forward": [
      "Reach a task's ports from this machine",
      () => import("./commands/port-forward.ts"),
    ],
  }),
  ...group("Files and objects", {
    diff: ["Show what apply would change", () => import("./commands/diff.ts")],
    convert: ["Print a file as orchctl's own objects", () => import("./commands/convert.ts")],
    import: [
      "Print a Kubernetes cluster's workloads as orchctl's objects",
      () => import("./commands/import.ts"),
    ],
    create: [
      "Make a namespace, secret, configmap or kubeconfig",
      () => import("./commands/create.ts"),
    ],
    edit: ["Change an object in an editor", () => import("./commands/edit.ts")],
    label: ["Set or remove labels", () => import("./commands/label.ts")],
    object: [
      "Put, get, list or delete a pipeline's stored data",
      () => import("./commands/object.ts"),
    ],
    explain: ["Describe a kind's fields", () => import("./commands/explain.ts")],
    "api-resources": [
      "List the kinds that the server has",
      () => import("./commands/api-resources.ts"),
    ],
  }),
  ...group("The cluster", {
    machine: ["Set up or upgrade a server or node over SSH", () => import("./commands/machine.ts")],
    server: [
      "Run the API server, the cluster loops and an agent",
      () => import("./commands/server.ts"),
    ],
    agent: ["Run a node", () => import("./commands/agent.ts")],
    controller: [
      "Run cluster loops as a process of their own",
      () => import("./commands/controller.ts"),
    ],
    token: ["Make a token with which a machine joins", () => import("./commands/token.ts")],
    install: ["Run the server or agent under systemd", () => import("./commands/install.ts")],
    uninstall: ["Undo install", () => import("./commands/uninstall.ts")],
    cordon: ["Keep new tasks off a node", () => import("./commands/cordon.ts")],
    uncordon: ["Let new tasks onto a node again", () => import("./commands/cordon.ts")],
    drain: ["Move the tasks off a node", () => import("./commands/drain.ts")],
    backup: [
      "Back up a Volume, or save the cluster to a file",
      () => import("./commands/backup.ts"),
    ],
    restore: [
      "Restore a Volume, or fill a store from a file",
      () => import("./commands/restore.ts"),
    ],
    doctor: ["Check this machine and its cluster", () => import("./commands/doctor.ts")],
    auth: ["Check a right", () => import("./commands/auth.ts")],
  }),
  ...group("Other", {
    completion: ["Print a shell's completion script", () => import("./commands/completion.ts")],
    version: [
      "Print the versions of this program and the server",
      () => import("./commands/version.ts"),
    ],
  }),
};
