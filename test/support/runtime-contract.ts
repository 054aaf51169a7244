import { once } from "node:events";
import { text } from "node:stream/consumers";
import { afterEach, describe, expect, test } from "vitest";
import { linesOf, textOf } from "../../api/wire/timed-log.ts";
import { LOG_CUT_NOTICE, LOG_KEPT_BYTES } from "../../controllers/node/runtime/runtime.ts";
import { collect } from "../../system/bytes.ts";
import { until } from "./lab.ts";

const { signal } = new AbortController();

/** What every runtime has to do. `make` gives another instance over the same state, as after an agent's restart. */
export function runtimeContract(make, base = {}) {
  const launched = [];
  afterEach(() => Promise.all(launched.splice(0).map(({ ref }) => make().remove(ref))));

  function launchOf(command, env = {}) {
    const uid = crypto.randomUUID();
    const spec = { ...base, command };
    const ref = {
      key: `${uid}.1`,
      attempt: 1,
      task: { metadata: { name: "t", namespace: "default", uid }, spec, status: { binding: 1 } },
    };
    launched.push({
      ref,
      container: spec,
      env,
      mounts: [],
      copies: [],
      joinsNetwork: false,
      hosts: [],
    });
    return launched.at(-1);
  }
  const output = async (runtime, ref, follow = false) =>
    String(await collect(textOf(runtime.logs(ref, follow, signal))));
  const says = (runtime, ref, word) =>
    until(`it says ${word}`, async () => (await output(runtime, ref)).includes(word));

  test("runs a command with its variables, and keeps both outputs and the exit code", async () => {
    const runtime = make();
    const launch = launchOf('echo "$WORD"; sleep 0.1; echo err >&2; exit 3', {
      WORD: "a 'b' $(c)",
    });
    expect(await runtime.find(launch.ref)).toBeUndefined();
    await runtime.start(launch);
    expect(await runtime.wait(launch.ref, signal)).toMatchObject({
      exitCode: 3,
      outOfMemory: false,
    });
    expect(await output(runtime, launch.ref)).toBe("a 'b' $(c)\nerr\n");
  });

  test("gives each line the time at which it was written, however long the line", async () => {
    const runtime = make();
    const launch = launchOf(
      "echo one; sleep 1; head -c 40000 /dev/zero | tr '\\0' x; echo; printf end",
    );
    const before = Date.now();
    await runtime.start(launch);
    await runtime.wait(launch.ref, signal);
    const lines = [];
    for await (const batch of linesOf(runtime.logs(launch.ref, false, signal))) {
      lines.push(...batch);
    }
    expect(lines.map(({ data }) => String(data))).toEqual([
      "one\n",
      `${"x".repeat(40_000)}\n`,
      "end",
    ]);
    const times = [before, ...lines.map(({ time }) => time), Date.now()];
    expect(times).toEqual(times.toSorted((a, b) => a - b));
    expect(lines[1].time).toBeGreaterThan(before + 900);
  });

  test("starts a container once, however often and by whomever it is asked", async () => {
    const launch = launchOf("echo once; sleep 1");
    await Promise.all([make().start(launch), make().start(launch)]);
    const later = make();
    await until("it is found", () => later.find(launch.ref));
    expect((await later.wait(launch.ref, signal)).exitCode).toBe(0);
    await later.start(launch);
    await later.wait(launch.ref, signal);
    expect(await output(later, launch.ref)).toBe("once\n");
  });

  test("stops politely first", async () => {
    const runtime = make();
    const launch = launchOf("trap 'echo bye; exit 5' TERM; echo up; sleep 600 & wait");
    await runtime.start(launch);
    await says(runtime, launch.ref, "up");
    await make().stop(launch.ref, 60_000, signal);
    expect((await runtime.wait(launch.ref, signal)).exitCode).toBe(5);
    expect(await output(runtime, launch.ref)).toBe("up\nbye\n");
  });

  describe.each([
    ["a string", (script) => script],
    ["a list", (script) => ["sh", "-c", script]],
    ["a list through env", (script) => ["env", "sh", "-c", script]],
  ])("a script given as %s", (_, commandOf) => {
    async function stopped(script, graceMs = 60_000) {
      const runtime = make();
      const launch = launchOf(commandOf(script));
      await runtime.start(launch);
      await says(runtime, launch.ref, "up");
      await runtime.stop(launch.ref, graceMs, signal);
      const { exitCode } = await runtime.wait(launch.ref, signal);
      // Shells differ in how they report a child that was signalled.
      return {
        exitCode,
        output: (await output(runtime, launch.ref)).replaceAll("Terminated\n", ""),
      };
    }

    test("does not go on to its next line after a stop", async () => {
      expect(await stopped("sh -c 'echo up; exec sleep 600'\necho deploying\necho done")).toEqual({
        exitCode: 143,
        output: "up\n",
      });
    });

    test("has its children signalled once, and they get their grace after it has died", async () => {
      const child = `trap "echo term; stop=1" TERM; echo up; until [ "$stop" ]; do sleep 0.1; done; sleep 1.5; echo released`;
      expect((await stopped(`sh -c '${child}'; echo next`)).output).toBe("up\nterm\nreleased\n");
    });

    test("has a child in another session signalled too", async () => {
      const child = `trap "echo bye; exit" TERM; echo up; while :; do sleep 0.1; done`;
      expect((await stopped(`setsid sh -c '${child}' & wait`)).output).toBe("up\nbye\n");
    });

    test("is killed if it outlasts its grace", async () => {
      expect((await stopped("trap '' TERM; echo up; sleep 600", 200)).exitCode).toBe(137);
    });

    test("keeps what a slow filter prints after it has exited", async () => {
      const runtime = make();
      const filter = 'while read -r line; do sleep 0.4; echo "> $line"; done';
      const launch = launchOf(
        commandOf(`{ seq 3; echo the real error; } | { ${filter}; } & exit 1`),
      );
      await runtime.start(launch);
      expect((await runtime.wait(launch.ref, signal)).exitCode).toBe(1);
      expect(await output(runtime, launch.ref)).toBe("> 1\n> 2\n> 3\n> the real error\n");
    });

    test("ends although it leaves a daemon behind", async () => {
      const runtime = make();
      const launch = launchOf(commandOf("while :; do sleep 0.1; done & echo left"));
      launch.ref.task.spec.terminationGracePeriodSeconds = 3600;
      await runtime.start(launch);
      expect((await runtime.wait(launch.ref, signal)).exitCode).toBe(0);
      expect(await output(runtime, launch.ref)).toBe("left\n");
    });

    test("ignores no signal from the start, and can open its own outputs by name", async () => {
      const runtime = make();
      const launch = launchOf(
        commandOf("echo one >/dev/stderr; grep SigIgn /proc/self/status >/dev/stderr; exit"),
      );
      await runtime.start(launch);
      await runtime.wait(launch.ref, signal);
      expect(await output(runtime, launch.ref)).toMatch(/^one\nSigIgn:\s+0+\n$/);
    });
  });

  test("a program with no handler for the signal is ended by it", async () => {
    const runtime = make();
    const launch = launchOf(["awk", 'BEGIN { print "up"; fflush(); while (1); }']);
    await runtime.start(launch);
    await says(runtime, launch.ref, "up");
    await runtime.stop(launch.ref, 60_000, signal);
    expect((await runtime.wait(launch.ref, signal)).exitCode).toBe(143);
  });

  test("follows output until the end", async () => {
    const runtime = make();
    const launch = launchOf("echo 1; sleep 0.5; echo 2; sleep 0.5");
    await runtime.start(launch);
    expect(await output(runtime, launch.ref, true)).toBe("1\n2\n");
  });

  test("keeps the end of a long log, and says that it was cut", async () => {
    const runtime = make();
    const launch = launchOf("yes $(printf %01000d 0) | head -n 40000; echo last");
    await runtime.start(launch);
    await runtime.wait(launch.ref, signal);
    const kept = await output(runtime, launch.ref);
    expect([kept.slice(0, LOG_CUT_NOTICE.length), kept.slice(-5)]).toEqual([
      LOG_CUT_NOTICE,
      "last\n",
    ]);
    expect(kept.length).toBeLessThan(1.5 * LOG_KEPT_BYTES);
  });

  test("runs a further command with input, and measures the container", async () => {
    const runtime = make();
    const launch = launchOf("echo up; sleep 600");
    await runtime.start(launch);
    await says(runtime, launch.ref, "up");
    const { stdin, stdout, stderr, exitCode } = await runtime.exec(
      launch.ref,
      { argv: ["sh", "-c", "cat; echo err >&2; exit 2"], stdin: true, tty: false, env: {} },
      signal,
    );
    stdin.end("in");
    expect(await Promise.all([text(stdout), text(stderr), exitCode])).toEqual(["in", "err\n", 2]);
    expect((await runtime.usage(launch.ref)).memory).toBeGreaterThan(0);
  });

  test("names an executable that is not there", async () => {
    const runtime = make();
    const launch = launchOf(["no-such-program"]);
    const cause = await runtime.start(launch).then(
      async () => (await runtime.wait(launch.ref, signal)).cause,
      (error) => error,
    );
    expect(cause).toMatchObject({
      reason: "ExecutableNotFound",
      message: expect.stringContaining("no-such-program"),
    });
  });

  test("removing is final, and may be repeated", async () => {
    const runtime = make();
    const launch = launchOf("echo up; sleep 600");
    await runtime.start(launch);
    await says(runtime, launch.ref, "up");
    await runtime.remove(launch.ref);
    await runtime.remove(launch.ref);
    expect([undefined, 137]).toContain((await runtime.wait(launch.ref, signal)).exitCode);
  });

  test("a wait ends when it is no longer wanted", async () => {
    const runtime = make();
    const launch = launchOf("sleep 600");
    await runtime.start(launch);
    const brief = AbortSignal.timeout(50);
    await Promise.all([
      expect(runtime.wait(launch.ref, brief)).rejects.toThrow(),
      once(brief, "abort"),
    ]);
  });
}
