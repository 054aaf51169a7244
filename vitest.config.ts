import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["{api,cli,controllers,dashboard,hack,system,test}/**/*.test.ts"],
    testTimeout: 120_000,
    hookTimeout: 120_000,
    // The end-to-end tests mostly wait on other processes.
    maxWorkers: 2,
    expect: { poll: { timeout: 45_000, interval: 100 } },
  },
});
