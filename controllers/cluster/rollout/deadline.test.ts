import { expect, test } from "vitest";
import { Deadlines } from "./deadline.ts";

const IN_RELEASE = { "orchctl.dev/release": "made-up" };
const awaitingImage = { phase: "Scheduled", reason: "Pulling" };
const downloading = { ...awaitingImage, details: { isDownloading: true } };
const unready = { phase: "Running", reason: "NotReady" };

/** The seconds that are left after each look at a rollout of one task, with a deadline of a minute. */
function secondsLeft(annotations, looks) {
  const deadlines = new Deadlines();
  const workload = { metadata: { name: "web", annotations }, spec: { progressDeadline: "60s" } };
  return looks.map(([seconds, status]) => {
    const task = {
      metadata: { name: "web-0", generation: 1 },
      status: { observedGeneration: 1, ...status },
    };
    const survey = { ofTarget: [task], preflights: [], plan: { slots: 1, updatedReady: 0 } };
    return deadlines.timeLeft(workload, { number: 1 }, survey, 1000 * seconds) / 1000;
  });
}

test("in a Release, waiting for an image takes nothing from the health check's time", () => {
  const looks = [
    [0, awaitingImage],
    [100, { phase: "Scheduled" }],
    [200, unready],
    [260, unready],
  ];
  expect(secondsLeft(IN_RELEASE, looks)).toEqual([600, 500, 60, 0]);
});

test("the time starts at the end of a download, and not at the last word of it", () => {
  const looks = [
    [0, downloading],
    [100, downloading],
    [155, unready],
  ];
  expect(secondsLeft({}, looks)).toEqual([60, 60, 60]);
});

test("a pull that gets no data is no progress", () => {
  expect(
    secondsLeft({}, [
      [0, awaitingImage],
      [60, awaitingImage],
    ]),
  ).toEqual([60, 0]);
});

test("nor is one that fails again and again", () => {
  const failed = { phase: "Scheduled", reason: "ImagePullFailed" };
  expect(
    secondsLeft({}, [
      [0, failed],
      [30, awaitingImage],
      [60, failed],
    ]),
  ).toEqual([60, 30, 0]);
});
