// The page. It draws the views that the server streams to it, and holds no cluster logic.

import { render } from "preact";
import { App } from "./app.tsx";
import { redeemToken } from "./server.ts";

await redeemToken();
addEventListener("hashchange", () => {
  if (location.hash.startsWith("#token=")) location.reload();
});
render(<App />, document.body);
