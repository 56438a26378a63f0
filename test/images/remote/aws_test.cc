// AWS's settings and signatures. Nothing here sends a request.
#include "images/crypto/primitives.h"
#include "images/remote/aws_endpoint.h"
#include "images/remote/aws_signature.h"
#include "images/remote/aws_time.h"
#include "images/remote/s3_answers.h"
#include "images/util/text.h"
#include "test/support/bucket.h"

namespace memimg::test {
namespace {

std::string aws_url(const std::string& bucket, const std::string& key = "k") {
  return AwsEndpoint::configured(AwsProfile::read()).url_of(bucket, key).text();
}

std::string aws_keys() {
  const AwsCredentials found = AwsCredentialSource({}).current();
  return fmt::format("{},{},{}", found.key_id, found.secret, found.token);
}

}  // namespace

TEST_CASE("signatures are those of the examples in S3's documentation", "[remote]") {
  const auto signature = [](const std::string& method, const std::string& target,
                            HttpHeaders headers, const std::string& body = "") {
    headers["x-amz-content-sha256"] = to_hex(memimg::sha256(bytes_of(body)));
    sign_for_s3(method, {true, "examplebucket.s3.amazonaws.com", target}, headers,
                {"AKIAIOSFODNN7EXAMPLE", "wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY"}, "us-east-1",
                1369353600);
    return headers["authorization"];
  };
  CHECK(signature("GET", "/test.txt", {{"range", "bytes=0-9"}}) ==
        "AWS4-HMAC-SHA256 Credential=AKIAIOSFODNN7EXAMPLE/20130524/us-east-1/s3/aws4_request,"
        "SignedHeaders=host;range;x-amz-content-sha256;x-amz-date,"
        "Signature=f0e8bdb87c964420e857bd35b5d6ed310bd44f0170aba48dd91039c6036bdb41");
  CHECK(signature("PUT", "/test%24file.text",
                  {{"date", "Fri, 24 May 2013 00:00:00 GMT"},
                   {"x-amz-storage-class", "REDUCED_REDUNDANCY"}},
                  "Welcome to Amazon S3.")
            .ends_with("=98ad721746da40c64f1a55b78f14c238d841ea1380cd77a1b5971af0ece108bd"));
  CHECK(signature("GET", "/?max-keys=2&prefix=J", {})
            .ends_with("=34b48302e7b5fa45bde8084f4b7868a86f0a534bc59db6670ed5711ef69dc6f7"));
}

TEST_CASE("AWS's times are read in each of their forms", "[remote]") {
  for (const char* text : {"2013-05-24T00:00:07Z", "2013-05-24T00:00:07.999Z",
                           "2013-05-24T02:30:07+02:30", "2013-05-23T23:00:07.5-01:00"})
    CHECK(parse_iso_time(text) == 1369353607);
  CHECK(parse_http_time("Fri, 24 May 2013 00:00:07 GMT") == 1369353607);
  for (const char* text : {"", "2013-02-30T00:00:00Z", "2013-05-24", "Fri, 24 Mai 2013 0:0:0"}) {
    CHECK(!parse_iso_time(text));
    CHECK(!parse_http_time(text));
  }
}

TEST_CASE("a bucket's endpoint comes from the environment, then the profile, then AWS",
          "[remote]") {
  NoAwsSettings settings;
  check_throws(ErrorCode::kInvalidArgument, [] { aws_url("b"); });
  settings.set("AWS_ENDPOINT_URL", "");
  CHECK(aws_url("b", "a b/c+") == "https://b.s3.us-east-1.amazonaws.com/a%20b/c%2B");
  CHECK(aws_url("b", "") == "https://b.s3.us-east-1.amazonaws.com/");
  CHECK(aws_url("b.c") == "https://s3.us-east-1.amazonaws.com/b.c/k");
  CHECK(aws_url("Old_Name", "") == "https://s3.us-east-1.amazonaws.com/Old_Name");

  settings.write("config", "[default]\nregion=eu-west-1\ns3=\n addressing_style=path\n");
  CHECK(aws_url("b") == "https://s3.eu-west-1.amazonaws.com/b/k");
  settings.set("AWS_DEFAULT_REGION", "cn-north-1");
  CHECK(aws_url("b") == "https://s3.cn-north-1.amazonaws.com.cn/b/k");
  settings.set("AWS_REGION", "example.org/");
  check_throws(ErrorCode::kInvalidArgument, [] { aws_url("b"); });
  settings.set("AWS_REGION", "us-west-2");

  const std::string config = "[default]\nendpoint_url = https://one:443/base/\nservices = mine\n";
  settings.write("config", config + "s3 =\n  addressing_style = virtual\n");
  CHECK(aws_url("b") == "https://b.one/base/k");
  settings.write("config", config +
                               "[services mine]\nsqs =\n  endpoint_url = https://other\n"
                               "s3 =\n  endpoint_url = https://two\n");
  CHECK(aws_url("b") == "https://two/b/k");
  settings.set("AWS_ENDPOINT_URL", "http://three:9000");
  CHECK(aws_url("b") == "http://three:9000/b/k");
  settings.set("AWS_ENDPOINT_URL_S3", "https://user:hunter2@four");
  CHECK(!contains(check_throws(ErrorCode::kInvalidArgument, [] { aws_url("b"); }), "hunter2"));
  settings.set("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS", "True");
  CHECK(aws_url("b") == "https://b.s3.us-west-2.amazonaws.com/k");
}

TEST_CASE("AWS's credentials come from the environment, then each of its files", "[remote]") {
  NoAwsSettings settings;
  CHECK(aws_keys() == ",,");
  settings.write("config",
                 "\xef\xbb\xbf[default] # usual\r\n"
                 "; aws_session_token = old\r\n"
                 "s3 =\r\n"
                 "  aws_access_key_id = nested\r\n"
                 "AWS_Access_Key_Id=a # mine\r\n"
                 "aws_secret_access_key =  b#=/ \r\n"
                 "\r\n"
                 "[profile  \"my work\"]\r\n"
                 "  aws_access_key_id = c\r\n"
                 "  aws_secret_access_key = d");
  CHECK(aws_keys() == "a,b#=/,");
  settings.set("AWS_PROFILE", "my work");
  CHECK(aws_keys() == "c,d,");
  settings.write("credentials",
                 "[my work]\naws_access_key_id=e\naws_secret_access_key=f\naws_session_token=g\n");
  CHECK(aws_keys() == "e,f,g");
  settings.set("AWS_PROFILE", "play");
  CHECK(contains(check_throws(ErrorCode::kInvalidArgument, aws_keys), "profile play"));

  settings.set("AWS_ACCESS_KEY_ID", "h");
  check_throws(ErrorCode::kInvalidArgument, aws_keys);
  settings.set("AWS_SECRET_ACCESS_KEY", "i");
  CHECK(aws_keys() == "h,i,");
  settings.set("AWS_SESSION_TOKEN", "hunter2\n");
  CHECK(!contains(check_throws(ErrorCode::kInvalidArgument, aws_keys), "hunter2"));
}

TEST_CASE("AWS's files are in the home directory unless they are named", "[remote]") {
  NoAwsSettings settings;
  const Scratch home;
  settings.set("HOME", home.path());
  settings.set("AWS_SHARED_CREDENTIALS_FILE", "");
  shell("mkdir \"$HOME/.aws\"");
  write_file(home / ".aws/credentials", "[default]\naws_access_key_id=a\naws_secret_access_key=b");
  CHECK(aws_keys() == "a,b,");
}

TEST_CASE("a credential_process is run again only when its credentials run out", "[remote]") {
  const NoAwsSettings settings;
  const Scratch scratch;
  settings.write("config",
                 fmt::format("[default]\ncredential_process = cat '{}'\n", scratch / "a #b"));
  const auto answer = [&](const std::string& token, const std::string& expiration) {
    const Json json{{"Version", 1},
                    {"AccessKeyId", "a"},
                    {"SecretAccessKey", "b"},
                    {"SessionToken", token},
                    {"Expiration", expiration}};
    write_file(scratch / "a #b", json.dump());
  };
  AwsCredentialSource source({});
  CHECK(contains(check_throws(ErrorCode::kPermission, aws_keys), "credential_process"));
  answer("old", "2013-05-24T00:00:00Z");
  CHECK(aws_keys() == "a,b,old");
  CHECK(source.current().token == "old");
  answer("lasting", "2999-01-01T00:00:00+00:00");
  const AwsCredentials lasting = source.current();
  CHECK(lasting.token == "lasting");
  CHECK(!source.replace(lasting));
  answer("next", "2999-01-01T00:00:00Z");
  CHECK(source.current().token == "lasting");
  CHECK(source.replace(lasting));
  CHECK(source.current().token == "next");
}

TEST_CASE("credentials that only a server could give are refused, with a remedy", "[remote]") {
  NoAwsSettings settings;
  for (const std::string key : {"role_arn", "sso_session"}) {
    settings.write("config", "[default]\n" + key + " = x\n");
    const std::string message = check_throws(ErrorCode::kUnsupported, aws_keys);
    CHECK((contains(message, key) && contains(message, "export-credentials")));
  }
  settings.write("config", "");
  settings.set("AWS_WEB_IDENTITY_TOKEN_FILE", "/nowhere");
  check_throws(ErrorCode::kUnsupported, aws_keys);
}

TEST_CASE("a page of a bucket's listing is read whole or not at all", "[remote]") {
  const std::string page =
      "<ListBucketResult xmlns=\"x\"><IsTruncated>true</IsTruncated>"
      "<NextContinuationToken>a&amp;b&#43;&#x3d;</NextContinuationToken>"
      "<Contents><Key>a+b%2B%C3%A9%</Key><LastModified>2013-05-24T00:00:00.000Z</LastModified>"
      "<ETag>&quot;e&quot;</ETag><Size>7</Size></Contents>"
      "<EncodingType>url</EncodingType></ListBucketResult>";
  const S3Page parsed =
      S3Page::parse({200, {{"date", "Fri, 24 May 2013 00:01:00 GMT"}}, page}).value();
  CHECK(parsed.next_token == "a&b+=");
  REQUIRE(parsed.entries.size() == 1);
  CHECK(parsed.entries[0].key == "a b+é%");
  CHECK(parsed.entries[0].etag == "\"e\"");
  CHECK(parsed.entries[0].size == 7);
  CHECK(parsed.entries[0].age.count() == 60);
  for (size_t size = 0; size < page.size(); ++size)
    CHECK(!S3Page::parse({200, {}, page.substr(0, size)}));
  CHECK(!S3Page::parse(
      {200, {}, "<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>"}));
}

}  // namespace memimg::test
