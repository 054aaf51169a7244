import { type ChildProcess, type SendHandle, spawn } from "node:child_process";
import { unsafeCast } from "../../../system/json.ts";
import type { Program, StartMessage, StartReply } from "./protocol.ts";

const START_MS = 30_000;

/** Starts an edge that may outlive this process, and resolves once it serves. */
export function launch(
  { argv: [program = "", ...args] }: Program,
  messages: readonly [StartMessage, SendHandle?][],
): Promise<ChildProcess> {
  const child = spawn(program, args, {
    cwd: "/",
    env: {},
    detached: true,
    stdio: ["ignore", "ignore", "ignore", "ipc"],
  });
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => fail("it did not answer"), START_MS);
    const fail = (why: string): void => {
      clearTimeout(timer);
      child.kill("SIGKILL");
      reject(new Error(`the edge process did not start: ${why}`));
    };
    const onExit = (code: number | null, signal: string | null): void =>
      fail(`it ended with ${signal ?? code}`);
    child.on("error", (error) => fail(error.message)).once("exit", onExit);
    child.once("message", (message) => {
      const reply = unsafeCast<StartReply>(message);
      if (reply.type === "failed") return fail(reply.message);
      clearTimeout(timer);
      // From here on, an error is only a message to one that has gone.
      child.off("exit", onExit).removeAllListeners("error");
      child.on("error", () => {});
      resolve(child);
    });
    child.once("spawn", () => {
      for (const [message, handle] of messages) child.send(message, handle);
    });
  });
}
