-- Drives wrk. Arguments: a file of requests (JSON is beyond wrk, so one a line: METHOD, path and header lines, split by
-- tabs), the expected status and length, a mode, and optionally a file to send as the body.
--
-- "check" looks at every response. "time" does not, since that would copy each body into Lua and slow wrk down; its
-- totals are checked instead. "once" sends each request once, checks it, and stops.

local requests, status, length, mode = {}, 0, 0, ""
local position, answered = 0, 0
local threads = {}
wrong = 0

function setup(thread)
  table.insert(threads, thread)
end

local function check(got_status, headers, body)
  local got_length = length < 0 and length or #body
  if got_status ~= status or got_length ~= length then wrong = wrong + 1 end
  answered = answered + 1
  if mode == "once" and answered >= #requests - 1 then wrk.thread:stop() end
end

function init(args)
  status, length, mode = tonumber(args[2]), tonumber(args[3]), args[4]
  local body = args[5] and io.open(args[5], "rb"):read("*a")
  for line in io.lines(args[1]) do
    local method, path, rest = line:match("([^\t]+)\t([^\t]+)(.*)")
    local headers = {}
    for name, value in rest:gmatch("\t([^:]+): ([^\t]+)") do headers[name] = value end
    table.insert(requests, wrk.format(method, path, headers, body))
  end
  if mode ~= "time" then response = check end
end

function request()
  position = position % #requests + 1
  return requests[position]
end

function done(summary, latency)
  local errors = summary.errors
  local failed = errors.connect + errors.read + errors.write + errors.status + errors.timeout + threads[1]:get("wrong")
  print(string.format("RESULT %d %d %d %d %d %d", summary.requests, summary.bytes, summary.duration, failed,
    latency:percentile(50), latency:percentile(99)))
end
