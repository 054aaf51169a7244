import { expect, test } from "vitest";
import { nextDue } from "./schedule.ts";

function dueTimes(schedule, from, count) {
  let at = Date.parse(from);
  return Array.from({ length: count }, () =>
    new Date((at = nextDue({ schedule, timeZone: "Europe/Berlin" }, at)))
      .toISOString()
      .slice(5, 16),
  );
}

test("a time that the clocks skip is due once, shifted by the gap", () => {
  expect(dueTimes("30 2 * * *", "2027-03-27T00:00Z", 3)).toEqual([
    "03-27T01:30",
    "03-28T01:30",
    "03-29T00:30",
  ]);
});

test("a step may start from a single number, as in Kubernetes", () => {
  expect(dueTimes("5/30 * * * *", "2027-01-01T00:00Z", 2)).toEqual(["01-01T00:05", "01-01T00:35"]);
});

test("a time that the clocks repeat is due once", () => {
  expect(dueTimes("30 2 * * *", "2027-10-30T00:00Z", 3)).toEqual([
    "10-30T00:30",
    "10-31T00:30",
    "11-01T01:30",
  ]);
});

test.each(["03-28", "10-31"])("an hourly schedule follows real time on %s", (day) => {
  expect(dueTimes("15 * * * *", `2027-${day}T00:00Z`, 3)).toEqual(
    ["00", "01", "02"].map((hour) => `${day}T${hour}:15`),
  );
});
