-- A Wireshark dissector for paxlab. `paxlab dissector` prints it with a lab's header widths.
--
--   tshark -X lua_script:paxlab.lua -r lab.pcapng -Y 'paxos.inst == 1'
--
-- luacheck: read globals Proto ProtoField DissectorTable UInt64 base

local instance_bytes, round_bytes, acceptor_bytes = 8, 4, 0

local PAXOS_PORT, FIRST_CONTROL_PORT, LAST_CONTROL_PORT = 34952, 34953, 34955
local BATCH_MAGIC, BATCH_HEADER_BYTES = 0xb7505801, 28

local phases = { "1A", "1B", "2A", "2B" }
local control_types = {
  [0] = "probe", "stance", "claim", "grant", "refusal", "heartbeat", "ack", "announce", "join",
  "report", "repair", "decision", "fetch", "ping", "pong", "reply", "hello", "links",
  "offer", "pull", "piece", "level", "stall", "sync", "tentative", "blocks",
}

-- The numbers that each control message starts with, all of them varints.
local control_numbers = {
  probe = { "nonce", "hears_learner" },
  stance = { "nonce", "willing", "promised" },
  claim = { "term", "nonce" },
  grant = { "nonce", "trim", "high" },
  refusal = { "nonce" },
  heartbeat = { "term", "trim", "recovered", "next", "stranded" },
  ack = { "term", "promised", "owner_live", "trim" },
  announce = { "boot" },
  join = { "boot", "term", "trim" },
  report = { "applied" },
  repair = { "from" },
  decision = { "inst", "length" },
  fetch = { "from" },
  hello = { "digest" },
  links = { "count" },
  offer = { "source", "from", "inst" },
  pull = { "source", "asker", "inst", "first" },
  piece = { "asker", "inst", "number" },
  reply = { "client", "first", "inst", "index", "length" },
  level = { "high" },
  stall = { "high" },
  sync = { "round", "inst", "hash", "committed" },
  tentative = { "round", "hash", "client", "first", "inst", "index", "length" },
  blocks = { "nonce", "trim", "high" },
}

-- These only tell one thing from another, so a summary leaves them out.
local opaque = { nonce = true, client = true, hash = true }

local paxos = Proto("paxos", "Paxos Made Switch-y")
local field = {
  msgtype = ProtoField.uint8("paxos.msgtype", "Type", base.DEC, phases),
  inst = ProtoField.uint64("paxos.inst", "Instance"),
  rnd = ProtoField.uint32("paxos.rnd", "Round"),
  vrnd = ProtoField.uint32("paxos.vrnd", "Voted round"),
  acceptor = ProtoField.uint64("paxos.acceptor", "Acceptor"),
  value = ProtoField.bytes("paxos.value", "Value"),
  client = ProtoField.uint64("paxos.client", "Client", base.HEX),
  first = ProtoField.uint64("paxos.first", "First sequence number"),
  backlog = ProtoField.uint32("paxos.backlog", "Older requests outstanding"),
  responder = ProtoField.uint16("paxos.responder", "Responding learner"),
  count = ProtoField.uint16("paxos.count", "Requests"),
  request = ProtoField.bytes("paxos.request", "Request"),
  text = ProtoField.string("paxos.text", "As text"),
}
paxos.fields = field

local control = Proto("paxlab", "paxlab control")
local control_field = {
  way = ProtoField.uint8("paxlab.way", "Way taken"),
  heard = ProtoField.uint8("paxlab.heard", "Way heard"),
  type = ProtoField.uint8("paxlab.type", "Type", base.DEC, control_types),
  response = ProtoField.bytes("paxlab.response", "Response"),
}
for _, names in pairs(control_numbers) do
  for _, name in ipairs(names) do
    control_field[name] = control_field[name]
      or ProtoField.uint64("paxlab." .. name, name, opaque[name] and base.HEX or base.DEC)
  end
end
control.fields = control_field

local function printable(range)
  return (range:raw():gsub("[^ -~]", "."))
end

-- Adds up to `count` items that each follow their length, and returns a summary.
local function add_items(buffer, at, count, tree, item_field)
  local first, found = "", 0
  while found < count and at + 2 <= buffer:len() do
    local length = buffer(at, 2):uint()
    if at + 2 + length > buffer:len() then
      break
    elseif length == 0 then
      tree:add(buffer(at, 2), "Empty")
    else
      local item = buffer(at + 2, length)
      tree:add(item_field, item):add(field.text, item, printable(item))
      first = found == 0 and printable(item):sub(1, 40) or first
    end
    at, found = at + 2 + length, found + 1
  end
  return ' "' .. first .. '"' .. (found > 1 and " and " .. (found - 1) .. " more" or "")
end

-- Adds the value that starts at `at`, and returns a summary.
local function add_value(buffer, at, parent)
  local length = buffer:len() - at
  if length <= 0 then
    return ""
  end
  local tree = parent:add(field.value, buffer(at))
  if length < 4 or buffer(at, 4):uint() ~= BATCH_MAGIC then
    return ""
  elseif length < BATCH_HEADER_BYTES or buffer(at + 26, 2):uint() == 0 then
    return " no-op"
  end
  tree:add(field.client, buffer(at + 4, 8))
  tree:add(field.first, buffer(at + 12, 8))
  tree:add(field.backlog, buffer(at + 20, 4))
  tree:add(field.responder, buffer(at + 24, 2))
  tree:add(field.count, buffer(at + 26, 2))
  return add_items(buffer, at + BATCH_HEADER_BYTES, buffer(at + 26, 2):uint(), tree, field.request)
end

function paxos.dissector(buffer, packet, root)
  if buffer:len() < 1 + instance_bytes + 2 * round_bytes + acceptor_bytes then
    return 0
  end
  local tree, at = root:add(paxos, buffer()), 0
  local function take(which, width)
    local range = buffer(at, width)
    tree:add(which, range)
    at = at + width
    return range
  end
  local phase = phases[take(field.msgtype, 1):uint()] or "unknown"
  local instance = tostring(take(field.inst, instance_bytes):uint64())
  local round = take(field.rnd, round_bytes):uint()
  take(field.vrnd, round_bytes)
  if acceptor_bytes > 0 then
    take(field.acceptor, acceptor_bytes)
  end
  local is_request = phase == "2A" and instance == "0" and round == 0
  local summary = is_request and "request" or phase .. " inst=" .. instance .. " rnd=" .. round
  packet.cols.protocol = "Paxos"
  packet.cols.info = summary .. add_value(buffer, at, tree)
  return buffer:len()
end

-- Returns the number at `at` and its width, or nothing if it is cut short.
local function varint(buffer, at)
  local number = UInt64(0)
  for index = 0, math.min(9, buffer:len() - at - 1) do
    local byte = buffer(at + index, 1):uint()
    number = number:bor(UInt64(byte % 128):lshift(7 * index))
    if byte < 128 then
      return number, index + 1
    end
  end
end

function control.dissector(buffer, packet, root)
  local name = buffer:len() >= 3 and control_types[buffer(2, 1):uint()]
  if not name then
    return 0
  end
  local tree, at, summary = root:add(control, buffer()), 3, name
  tree:add(control_field.way, buffer(0, 1))
  tree:add(control_field.heard, buffer(1, 1))
  tree:add(control_field.type, buffer(2, 1))
  for _, key in ipairs(control_numbers[name] or {}) do
    local number, width = varint(buffer, at)
    if not number then
      break
    end
    tree:add(control_field[key], buffer(at, width), number)
    at = at + width
    if not opaque[key] and key ~= "length" then
      summary = summary .. " " .. key .. "=" .. tostring(number)
    end
  end
  if name == "decision" then
    summary = summary .. add_value(buffer, at, tree)
  elseif name == "reply" or name == "tentative" then
    summary = summary .. add_items(buffer, at, math.huge, tree, control_field.response)
  end
  packet.cols.protocol = "paxlab"
  packet.cols.info = summary
  return buffer:len()
end

local udp = DissectorTable.get("udp.port")
udp:add(PAXOS_PORT, paxos)
for port = FIRST_CONTROL_PORT, LAST_CONTROL_PORT do
  udp:add(port, control)
end
