import { describe, expect, test } from "vitest";
import { ClusterSnapshot } from "../../../api/diagnosis/snapshot.ts";
import { Nodes } from "../../../api/objects/node.ts";
import { requestFor } from "./formats.ts";
import { notice } from "./notice.ts";
import { troublesIn } from "./troubles.ts";

const at = (second) => new Date(second * 1000).toISOString();
const report = (name) => () => ({ kind: "Run", name, cause: "Error", message: "it failed" });

/** What is told at each of a series of looks. */
function told(...looks) {
  let seen = [];
  return looks.map((troubles, i) => {
    const result = notice(seen, troubles, { since: at(10), now: at(100 + i) });
    seen = result.seen;
    return result.news.map(({ name, resolved }) => (resolved ? `${name} ended` : name)).join();
  });
}

describe("what is news", () => {
  const runs = (...outcomes) => [
    {
      event: "RunFailed",
      key: "ci",
      outcomes: outcomes.map(([second, failed]) => ({
        finishedAt: at(second),
        name: `ci-${second}`,
        failed,
        report: report(`ci-${second}`),
      })),
    },
  ];
  const state = (isBad) => [
    { event: "CrashLoop", key: "web", report: isBad ? report("web") : undefined },
  ];

  test("each failure of a series once, and the first success after one, however fast they come", () => {
    const first = [
      [5, true],
      [11, false],
      [12, true],
    ];
    const later = [...first, [13, true], [14, false], [15, false]];
    expect(told(runs(...first), runs(...first), runs(...later), runs(...later))).toEqual([
      "ci-12",
      "",
      "ci-13,ci-14 ended",
      "",
    ]);
  });

  test("a series that is deleted has not been mended", () => {
    expect(told(runs([12, true]), [])).toEqual(["ci-12", ""]);
  });

  test("a state when it begins and ends, and not while it comes and goes", () => {
    expect(told(state(false), state(true), state(false), state(true), [], [])).toEqual([
      "",
      "web",
      "",
      "",
      "web ended",
      "",
    ]);
  });

  test("a disk that hovers about its limit", () => {
    const node: any = { kind: "Node", metadata: { name: "a" }, status: {} };
    const free = (gibibytes) => {
      const usage: any = {
        total: { disk: 40 * 2 ** 30 },
        used: { disk: (40 - gibibytes) * 2 ** 30 },
      };
      return troublesIn(new ClusterSnapshot([[Nodes, [node]]], 0), {
        heartbeats: [{ node: "a", silentMs: 0, usage }],
        certificates: [],
      });
    };
    expect(told(...[4.1, 3.9, 4.1, 3.9, 5].map(free))).toEqual(["", "a", "", "", "a ended"]);
  });
});

describe("users' text", () => {
  const HOSTILE =
    "@everyone <!channel> <@U1> <@&1> *b* [x](https://example.com) `c` &amp;\r\nTitle: x";
  const url = "https://orch.example.com/#/default/runs/ci-1";
  const post = (format, message) =>
    requestFor(format, {
      event: "RunFailed",
      kind: "Run",
      name: "ci-1",
      namespace: "default",
      cause: "Error",
      id: "1",
      time: at(0),
      url,
      message,
    });

  test("is no markup and no mention in Slack", () => {
    const { body } = post("Slack", HOSTILE);
    expect(body.match(/<[^>]*>/g)).toEqual([`<${url}|Open the dashboard>`]);
    expect(JSON.parse(body)).toMatchObject({
      mrkdwn: false,
      blocks: [{}, { text: { type: "plain_text" } }],
    });
  });

  test("nor in Discord", () => {
    const { content, allowed_mentions } = JSON.parse(post("Discord", HOSTILE).body);
    expect(allowed_mentions).toEqual({ parse: [] });
    expect(content.split("\n")[1].replaceAll(/\\./g, "")).not.toMatch(/[@<*[`]/);
  });

  test("is only in the body for ntfy", () => {
    const { body, query } = post("Ntfy", HOSTILE);
    expect([body, JSON.stringify(query).includes("everyone")]).toEqual([
      `${HOSTILE}\n${url}`,
      false,
    ]);
  });

  test.each(["<", "*", "😀"])(
    "of many %s is cut to each service's limit, and the link stays",
    (character) => {
      const long = character.repeat(5000);
      const { content } = JSON.parse(post("Discord", long).body);
      expect([
        content.length <= 2000,
        content.isWellFormed(),
        content.endsWith(`…\n<${url}>`),
      ]).toEqual([true, true, true]);
      expect(JSON.parse(post("Slack", long).body).blocks[1].text.text.length).toBeLessThanOrEqual(
        3000,
      );
      expect(Buffer.byteLength(post("Ntfy", long).body)).toBeLessThanOrEqual(4096);
    },
  );
});
