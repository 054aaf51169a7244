import { expect, test } from "vitest";
import { UsageSeries } from "./series.ts";

const minute = (number) => (1_000_000 + number) * 60_000;
const lastOf = (series, metric, now) => series.read("a", minute(now)).series[metric]?.slice(-4);

test("levels are replaced and counts added within a minute, a gap stays one, and all of it is saved", () => {
  const series = new UsageSeries();
  for (const [time, value] of [
    [0, 1],
    [0.5, 2],
    [2, 5],
  ]) {
    for (const metric of ["cpu", "requests"] as const) {
      series.record("a", metric, value, minute(time));
    }
  }
  const loaded = new UsageSeries();
  loaded.load("file", series.encode());
  expect([lastOf(loaded, "cpu", 3), lastOf(loaded, "requests", 3)]).toEqual([
    [2, null, 5, null],
    [3, null, 5, null],
  ]);
});

test("nothing of yesterday shows as today's, and a silent subject is dropped", () => {
  const series = new UsageSeries();
  series.record("a", "requests", 7, minute(0));
  series.record("a", "requests", 1, minute(1440));
  expect(series.read("a", minute(1440)).series.requests.filter((value) => value !== null)).toEqual([
    1,
  ]);
  series.trim(minute(2880));
  expect(series.read("a", minute(2880)).series).toEqual({});
});

test("a damaged file is passed over, and a later release's is refused", () => {
  const series = new UsageSeries();
  series.load("file", '{"format":1,"series":[{"key":"a cpu","last":1,"values":"AA"}');
  expect(() => series.load("file", '{"format":2}')).toThrow("Upgrade orchctl");
});
